"""What Slurm's environment variables mean for a training run."""

from __future__ import annotations

import os
import sys

from lightning.pytorch.plugins.environments import (
    ClusterEnvironment,
    LightningEnvironment,
    SLURMEnvironment,
    TorchElasticEnvironment,
)


def slurm_job() -> str | None:
    """The name of this Slurm job, which stays the same when the job is requeued; None outside Slurm."""
    if "SLURM_ARRAY_JOB_ID" in os.environ:
        return f"{os.environ['SLURM_ARRAY_JOB_ID']}_{os.environ.get('SLURM_ARRAY_TASK_ID')}"
    return os.environ.get("SLURM_JOB_ID")


def cluster_environment(devices: int, num_nodes: int) -> ClusterEnvironment | None:
    """Decide who starts the run's processes under Slurm: `srun`, or the run itself.

    Left alone, Lightning takes the number of processes from SLURM_NTASKS, whatever the config says. But
    that variable counts the tasks that were reserved, and only `srun` starts them.

    Args:
        devices: The processes that the config wants on each node.
        num_nodes: The nodes that it wants.

    Returns:
        The environment for the Trainer, or None to let Lightning choose, as outside Slurm or under torchrun.
    """
    if not SLURMEnvironment.detect() or TorchElasticEnvironment.detect():
        return None
    tasks, wanted = _started_tasks(), devices * num_nodes
    if num_nodes == 1 and 1 in (tasks, wanted):
        return LightningEnvironment()
    layout = {"NTASKS": wanted, "NTASKS_PER_NODE": devices, "NNODES": num_nodes}
    found = {name: os.environ.get(f"SLURM_{name}") for name in layout}
    found["NNODES"] = found["NNODES"] or str(num_nodes)
    if tasks != wanted or any(found[name] != str(count) for name, count in layout.items()):
        raise ValueError(
            f"trainer.devices={devices} and trainer.num_nodes={num_nodes} need one Slurm task for each "
            f"device, got {tasks} task(s) with --ntasks-per-node={found['NTASKS_PER_NODE']}; start the run "
            f"with srun --nodes={num_nodes} --ntasks-per-node={devices}"
        )
    # Lightning's requeueing saves in the middle of a step, and then loads that file into every test.
    return SLURMEnvironment(auto_requeue=False)


def note_separate_tasks(world_size: int) -> None:
    """Tell the user if `srun` started several tasks for a run of one process, which then share no work."""
    if world_size == 1 and "SLURM_STEP_ID" in os.environ and (tasks := _started_tasks()) > 1:
        print(
            f"risbf: note: each of Slurm's {tasks} tasks runs alone; to share one run, set "
            "trainer.strategy=ddp and trainer.devices to the tasks on a node",
            file=sys.stderr,
        )


def _started_tasks() -> int:
    """How many copies of this command are running. A batch script or `salloc` shell runs only one."""
    in_shell = os.environ.get("ENVIRONMENT") == "BATCH" or "SLURM_PROCID" not in os.environ
    return 1 if in_shell and "SLURM_STEP_ID" not in os.environ else int(os.environ.get("SLURM_NTASKS", 1))
