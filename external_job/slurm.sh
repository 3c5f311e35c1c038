#!/bin/bash
# A submission template for RELION's Running tab, which fills in the words between triple Xs.
# One task runs for each GPU. Set the nodes, GPUs and time to suit your cluster.
#SBATCH --job-name=relion_solvar
#SBATCH --partition=XXXqueueXXX
#SBATCH --nodes=1
#SBATCH --ntasks-per-node=4
#SBATCH --gpus-per-node=4
#SBATCH --cpus-per-task=XXXthreadsXXX
#SBATCH --time=12:00:00
#SBATCH --output=XXXoutfileXXX
#SBATCH --error=XXXerrfileXXX
#SBATCH --open-mode=append

# No --kill-on-bad-exit: when a task fails, task 0 stops the others and writes the marker.
srun --cpus-per-task=XXXthreadsXXX XXXcommandXXX
status=$?

# There is no marker if srun could not start, or if task 0's node was lost.
compgen -G "XXXnameXXX/RELION_JOB_EXIT_*" >/dev/null || touch "XXXnameXXX/RELION_JOB_EXIT_FAILURE"
exit $status
