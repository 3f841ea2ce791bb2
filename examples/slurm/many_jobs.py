"""A search on many SLURM jobs of one GPU each, which are replaced as they end.

    python many_jobs.py study.yaml --out runs/mine --jobs 16 --partition gpu --interface ib0

This process is the driver and Dask's scheduler. Run it again to resume.
"""

import argparse
import sys
import threading
import time

from dask_jobqueue import SLURMCluster
from dask_jobqueue.slurm import SLURMJob
from distributed import Client, Status

import mtl_search

MINUTES_TO_RETIRE = 5
SECONDS_BETWEEN_TOP_UPS = 5
TRIES_AT_THE_START = 3


class RefusableJob(SLURMJob):
    """Keeps what `sbatch` said against it. Dask would count it as submitted, and never fill its place."""

    refusal = None

    async def start(self) -> None:
        try:
            await super().start()
        except (RuntimeError, ValueError, OSError) as error:
            self.refusal = str(error).rpartition("stderr:")[2].strip() or str(error)
            self.status = Status.running


def read_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("study")
    parser.add_argument("--out", help="the search folder")
    parser.add_argument("--interface", required=True, help="the network between the nodes, such as ib0")
    parser.add_argument("--jobs", type=int, default=8)
    parser.add_argument("--partition")
    parser.add_argument("--account")
    parser.add_argument("--hours", type=int, default=4, help="each job's time limit")
    parser.add_argument("--gres", default="gpu:1", help="empty for CPU jobs")
    parser.add_argument("--cores", type=int, default=4)
    parser.add_argument("--memory", default="32GiB")
    return parser.parse_args()


def make_cluster(arguments: argparse.Namespace) -> SLURMCluster:
    return SLURMCluster(
        job_cls=RefusableJob,
        job_name="mtl-search",
        queue=arguments.partition,
        account=arguments.account,
        walltime=f"{arguments.hours}:00:00",
        cores=arguments.cores,
        memory=arguments.memory,
        # One worker, and so one run, in each job.
        processes=1,
        job_extra_directives=[f"--gres={arguments.gres}"] if arguments.gres else [],
        worker_extra_args=[
            *("--lifetime", f"{60 * arguments.hours - MINUTES_TO_RETIRE}m"),
            *("--no-dashboard", "--dashboard-address", "127.0.0.1:0"),
        ],
        log_directory="slurm-logs",
        interface=arguments.interface,
        scheduler_options={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    )


async def top_up(cluster: SLURMCluster, jobs: int) -> set[str]:
    """Submit jobs in place of those that have ended or were refused. Returns the refusals."""
    cluster.scale(jobs=jobs)
    await cluster
    refused = {name: job.refusal for name, job in cluster.workers.items() if job.refusal}
    for name in refused:
        del cluster.workers[name]
    return set(refused.values())


def submit_the_first(cluster: SLURMCluster, jobs: int) -> None:
    """A busy controller refuses for a moment, and a wrong partition for ever."""
    for attempt in range(TRIES_AT_THE_START):
        time.sleep(SECONDS_BETWEEN_TOP_UPS if attempt else 0)
        refusals = cluster.sync(top_up, cluster, jobs)
        if cluster.workers or not refusals:
            return
    print("sbatch refuses every job. Check --partition, --account, --gres and the limits.", file=sys.stderr)
    print(*refusals, sep="\n", file=sys.stderr)
    sys.exit(2)


def keep_submitting(cluster: SLURMCluster, jobs: int, done: threading.Event) -> None:
    said: set[str] = set()
    while not done.wait(SECONDS_BETWEEN_TOP_UPS):
        refusals = cluster.sync(top_up, cluster, jobs)
        for refusal in refusals - said:
            print(f"warning: sbatch refused a job, which will be submitted again: {refusal}", file=sys.stderr)
        said = refusals


def main() -> None:
    arguments = read_arguments()
    done = threading.Event()
    with make_cluster(arguments) as cluster, Client(cluster) as client:
        submit_the_first(cluster, arguments.jobs)
        submitter = threading.Thread(target=keep_submitting, args=(cluster, arguments.jobs, done))
        submitter.start()
        try:
            results = mtl_search.run(arguments.study, out=arguments.out, client=client)
        except mtl_search.MtlSearchError as error:
            print(error, file=sys.stderr)
            sys.exit(error.exit_status)
        finally:
            done.set()
            submitter.join()
    for name, method in results["methods"].items():
        print(name, method["best"])


if __name__ == "__main__":
    main()
