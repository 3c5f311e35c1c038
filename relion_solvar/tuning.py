"""The constants of the main job's fit and maps, each with its unit and reason. Others head their own module."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Tuning:
    # Reading the images
    auto_box: int = 128  # pixels. Latents gain little from finer detail, and the cost grows as its square
    background_radius: float = 0.42  # box widths. Beyond it an image is solvent, whose mean is taken out
    premultiplied_floor: float = 1e-3  # squared CTF added before dividing by it, so that its zeros stay finite
    reference_shells: int = 6  # only so coarse a part of a reference is shared by the halves
    map_damping: float = 0.01  # of a shell's mean weight. Voxels that few images reach would amplify noise
    noise_window: float = 0.9  # radius in molecule diameters. Noise matters where the molecule is
    exposure_classes: tuple[int, int] = (4, 3)  # ranges of dose and of tilt that each have a noise spectrum
    pooled_noise_views: int = 20  # weight of all groups' spectrum in each one's, which steadies small groups

    # The automatic mask
    mask_blur: float = 0.02  # box widths. Joins the molecule's pieces before the threshold
    mask_level: float = 0.07  # of the strongest density: low, because a mobile domain is weak
    mask_noise_levels: float = 3.5  # standard deviations by which density must stand above noise
    mask_least_piece: float = 0.01  # of the whole: smaller islands are noise
    mask_margin: float = 0.035  # box widths, for what moves beyond the consensus
    mask_edge: float = 0.06  # box widths. A sharp edge would correlate the halves

    # The solver. A frequency in cycles counts the waves across the molecule, whatever the box
    contrast_sd: float = 0.1  # relative. The first guess, and the least by which states and envelopes make it vary
    first_shift_sd: float = 0.005  # box widths. This and the next are guesses that the first passes replace
    first_turn_sd: float = 0.03  # radians
    search_cycles: float = 5.0  # up to which components and poses are first sought: domains show, and passes are cheap
    detail_cycles: float = 8.0  # from which there is detail to tell junk by, and the marching may end
    blur_cycles: tuple[float, ...] = (2.0, 5.0, 12.0)  # widths of filters whose sums come close to any envelope
    band_growth: tuple[float, float] = (1.35, 1.22)  # factor per pass with fixed poses, and with poses kept in reach
    least_band_gain: float = 0.2  # exponent of information in the band, below which the rest holds a few per cent
    search_particles: int = 25_000  # of each half in the first map and the search, where more add little
    learning_particles: int = 5000  # of each half, which fix the few numbers of a mixture or a test
    few_particles: int = 2000  # of each half, which fix the noise to about 1% and roughly sort out junk
    held_out_share: float = 0.2  # of the particles. The test then sees about as weak a component as the rest can fit
    nuisance_rank: int = 4  # components that absorb what moves outside a focus mask
    tangent_power: float = 3.0  # of its measured share, by which a component counts for poses: an eighth at a half
    step_damping: float = 0.02  # of a shell's mean coverage: keeps the step finite in a missing cone
    least_contrast: float = 0.05  # relative. At 0, an image's latents could never recover
    least_divisor: float = 0.3  # contrast by which a latent is ever divided. Less would amplify its noise
    rigid_share: float = 0.75  # of a component. With more rigid motion and scale in it, it is no structure
    least_information: float = 0.01  # share of a prior that an image measures. From 0 it could not widen
    searching_information: float = 0.3  # the same for candidates: smaller ones drift to where nothing varies
    searching_inertia: float = 0.1  # curvature added for an unmeasured candidate, as a share of the mean's
    fitted_widening: float = 2.0  # of the pose prior. Poses fitted to these images share their noise
    least_signal: tuple[float, float] = (0.01, 0.4)  # squared whitened size of a slice: settled, searching
    least_snr: float = 0.01  # assumed at low frequency, so that a filtered volume never vanishes
    probe_snr: float = 0.2  # the same for a weak candidate, which must be free to try other shells
    established: float = 3000.0  # SNR summed over voxels, at which a candidate needs no such help
    screened_evidence: float = 3.5  # standard errors on the other half, which the best of idle candidates seldom has
    clear_excess: float = 0.5  # of the noise's variance along a candidate: with so much, more may be found beside it
    clear_agreement: float = 0.45  # correlation of a candidate's halves, likewise
    false_alarm_rate: float = 0.005  # the chance that a job reports any component along which nothing varies
    tails: float = 8.0  # degrees of freedom of Student's t, so that a few stray images decide nothing
    like_views: int = 8  # that show the mean's error in a direction. The test loses one of each so many
    least_agreement: float = 0.2  # correlation of the halves, below which a component's map is noise
    least_matching_share: float = 0.3  # of the kept particles. With fewer, the model is one of junk
    most_filter_share: float = 0.2  # of the components. Changes of a molecule have up to a tenth, wrong CTFs more
    sure_evidence: float = 8.0  # expected standard errors at which a change is found nearly every time

    # The local Wiener filter
    activity_blur: float = 0.015  # box widths over which a map's energy is averaged: about a voxel
    own_activity: float = 0.35  # share from a component's own map; the others show where things move
    least_activity: float = 0.01  # of the average, so that an empty region can still fill

    # The paper's recipe
    adam_epochs: tuple[int, int] = (40, 120)  # with fixed and with refined poses, as in the paper
    adam_batch: int = 1024  # views, as in the paper
    adam_rate: float = 0.15  # a step's whitened slice, relative to the component's or to 1, so it suits any box
    adam_decays: tuple[float, float] = (0.9, 0.99)  # of the moments: short, as a cutoff has only some hundred steps

    # Junk and wrong poses
    outline_cycles: float = 2.5  # within which any blob of the right size matches the molecule
    most_junk_detail: float = 0.6  # of the good particles'. A kind of image that keeps more is a state, however rare
    junk_distance: float = 3.5  # from the good kind, in standard deviations of its true spread, which few exceed
    least_common_detail: float = 0.25  # share of all detail in the mean. With less, the molecules are unrelated
    micrograph_range: float = 4.0  # factor by which a micrograph's contrast or noise may differ from its group's
    least_weight: float = 0.05  # a negligible chance: of being good, to be fitted, or of being junk, to be searched
    clutter_window: float = 0.7  # radius in molecule diameters: neighbours lie mostly outside
    clutter_sigmas: float = 6.0  # standard deviations of clutter that condemn an image whatever its detail
    least_clutter: float = 1.1  # the least such excess, as a logarithm: three times the typical residual power
    shift_range: float = 0.35  # molecule diameters. A pick that is further off is of something else
    pose_candidates: int = 6  # origins, then poses, that are followed up: as many as a near-symmetry confuses
    compared_share: float = 0.9  # of the mean's detail, by whitened power, at which they are compared
    placed_turn_sd: float = 0.05  # radians by which a pose from the search may be off: half of its step
    placed_shift_sd: float = 0.01  # box widths, likewise

    # States and their maps
    state_band_margin: float = 1.5  # on the shell where the components' FSC is 0.143: a small region can be finer
    consensus_band_margin: float = 1.15  # on the consensus's: a difference may lie where the map is best
    density_blur: float = 0.15  # periods of the last resolved shell. Detail lies where a state has density
    resolved_snr: float = 0.33  # of the sum of half-maps that correlate at 0.143
    moving_blur: float = 0.016  # box widths. Joins the lobes of a motion into one region
    moving_level: float = 0.2  # of the largest standard deviation of density. The components' noise stays below
    moving_edge: float = 0.05  # box widths. A sharp edge would correlate the halves
    difference_noise: float = 0.1  # of the consensus's noise power: about what the filter leaves at its cutoff
    kernel_support: float = 1.5  # particles under a state's kernel over those in the state: its edge is faint
    noise_calibration: float = 0.05  # excess power that the noise estimate's own error could explain


TUNING = Tuning()
