"""How the work is arranged to fit the memory."""

import pytest

from relion_solvar.data import budget
from relion_solvar.data.budget import MapSizes, Memory
from relion_solvar.errors import SolvarError
from relion_solvar.io.limits import GIB


def card(gigabytes):
    """What a job may use of a GPU of this size, in a node with 64 GiB."""
    return Memory(64 * GIB, 0.9 * (gigabytes * 1e9 - 0.6 * GIB) - GIB)


def test_twenty_states_at_box_400_take_one_sweep_on_a_40_gb_card():
    plan = budget.plan_maps(card(40), MapSizes(400, 20, 19, 128, views=500_000))
    assert (plan.state_sweeps, plan.states.band, plan.consensus.oversampling) == (1, 199, 2)


def test_box_440_is_not_refused_on_an_11_gb_card():
    assert budget.plan_maps(card(11), MapSizes(440, 20, 19, 128, views=500_000)).states.band == 219


def test_maps_give_up_more_as_the_memory_shrinks_and_always_fit_it():
    sizes = MapSizes(256, 20, 10, 128, views=50_000)
    plans = {size: budget.plan_maps(Memory(size * GIB, None), sizes) for size in (64, 7, 3, 1.8)}
    assert all(plan.working_bytes <= size * GIB for size, plan in plans.items())
    assert [plan.states.oversampling for plan in plans.values()] == [1.5, 1, 1, 1]
    assert [plan.state_sweeps > 1 for plan in plans.values()][:3] == [False, False, True]
    assert [plan.states.band == 127 for plan in plans.values()] == [True, True, True, False]
    with pytest.raises(SolvarError, match="Making 20 states at box 256 needs .* GiB more memory"):
        budget.plan_maps(Memory(GIB / 2, None), sizes)


def test_the_halves_share_the_sweeps_that_read_the_stacks_if_there_is_room():
    sizes = MapSizes(256, 20, 11, 128, views=500_000)
    assert [budget.plan_maps(card(size), sizes).together for size in (40, 11)] == [(True, True), (False, False)]
    assert budget.plan_maps(card(40), sizes._replace(state_band=63)).together == (True, False)


def test_the_cache_gives_way_to_the_maps():
    plan, sizes = budget.SolverPlan(10, GIB, "device", 7 * GIB), MapSizes(128, 8, 10, 128)
    room = [budget.has_room_beside_maps(Memory(size * GIB, None), plan.held_bytes, sizes) for size in (7.5, 16)]
    assert room == [False, True]
