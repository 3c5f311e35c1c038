#!/usr/bin/env bash
# Starts relion_solvar with no environment activated. Give this file's full path as RELION's "External executable".
# It runs $RELION_SOLVAR_EXECUTABLE if that is set, else the checkout's .venv, else relion_solvar from PATH.
set -u

# Other cryo-EM packages set these for their own Python.
unset PYTHONHOME PYTHONPATH

self=$(readlink -f -- "${BASH_SOURCE[0]}")
executable=${RELION_SOLVAR_EXECUTABLE:-}
if [[ -z $executable ]]; then
    while IFS= read -r candidate; do
        if [[ -x $candidate && ! $candidate -ef $self ]]; then
            executable=$candidate
            break
        fi
    done < <(printf '%s\n' "${self%/*/*}/.venv/bin/relion_solvar"; type -aP relion_solvar)
fi

if [[ -n $executable && ! $executable -ef $self ]] && "$executable" --version >/dev/null; then
    exec "$executable" "$@"
fi

echo "ERROR: Cannot start ${executable:-relion_solvar}. Run scripts/setup in the checkout," \
    "or set RELION_SOLVAR_EXECUTABLE to the relion_solvar in an environment's bin directory." >&2
# Without a marker, RELION would show the job as running for ever.
while (($# > 1)); do
    if [[ $1 == --o ]]; then
        mkdir -p -- "$2" && rm -f -- "$2"/RELION_JOB_EXIT_* && touch -- "$2/RELION_JOB_EXIT_FAILURE"
    fi
    shift
done
exit 1
