#!/usr/bin/env bash
# Runs relion_solvar, then PostProcess on the consensus and on each state, as jobs of the RELION project in the
# current directory. Any flags after the particles go to relion_solvar.
set -euo pipefail
shopt -s nullglob

fail() {
    echo "ERROR: $*" >&2
    exit 1
}

if (($# == 0)) || [[ $1 == -* ]]; then
    echo "usage: ${0##*/} PARTICLES.star [--in_mask MASK.mrc] [--j THREADS] [relion_solvar's flags]" >&2
    exit 1
fi

self=$(readlink -f -- "${BASH_SOURCE[0]}")
launcher=${self%/*}/relion_solvar.sh
for word in "$launcher" "$@"; do
    [[ $word =~ ^[[:alnum:]_./:,+@%-]+$ ]] ||
        fail "RELION hands its options to a shell unquoted, so '$word' cannot be used. Rename it, or use --config."
done
# A job whose program is absent leaves no marker, and the pipeliner would wait for ever.
for program in relion_pipeliner relion_postprocess; do
    command -v "$program" >/dev/null || fail "$program is not on PATH. Load RELION first."
done
[[ -x $launcher ]] || fail "$launcher is missing or not executable. Keep it beside this script."
[[ -f $1 ]] || fail "$1 does not exist. Give its path from the project directory, and run this there."
[[ ! -e .relion_lock ]] || fail "The project is locked. If no RELION is running in it, remove .relion_lock."

# Inputs go in the job's own boxes, so that RELION draws their edges.
options="External executable: == $launcher;Input particles:  == $1"
shift
flags=()
while (($#)); do
    case $1 in
        --in_mask) box="Input 3D mask: " ;;
        --in_3dref) box="Input 3D reference: " ;;
        --j) box="Number of threads:" ;;
        *)
            flags+=("$1")
            shift
            continue
            ;;
    esac
    (($# > 1)) || fail "$1 needs a value."
    options+=";$box == $2"
    shift 2
done
((${#flags[@]} == 0)) || options+=";Additional arguments: == ${flags[*]}"

if [[ ! -f default_pipeline.star ]]; then
    printf '\n# version 30001\n\ndata_pipeline_general\n\n_rlnPipeLineJobCounter 1\n' >default_pipeline.star
fi

# run_job TYPE OPTIONS: adds a job, waits for it, and leaves its directory in $job.
run_job() {
    job=$(awk -v type="$1" '$1 == "_rlnPipeLineJobCounter" { printf "%s/job%03d/", type, $2 }' default_pipeline.star)
    relion_pipeliner --addJob "$1" --addJobOptions "$2" >/dev/null
    echo "Running $job (log: ${job}run.out)"
    relion_pipeliner --RunJobs "$job" --sec_wait_after 1 >/dev/null || true
    if [[ ! -e ${job}RELION_JOB_EXIT_SUCCESS ]]; then
        cat -- "${job}run.err" >&2 || true
        fail "$job did not succeed."
    fi
}

run_job External "$options"
solvar=$job
for half in "${solvar}run_half1_class001_unfil.mrc" "$solvar"states/run_half1_state*_unfil.mrc; do
    run_job PostProcess "One of the 2 unfiltered half-maps: == $half;Solvent mask: == ${solvar}mask.mrc"
    echo "  $half -> ${job}postprocess.mrc"
done
