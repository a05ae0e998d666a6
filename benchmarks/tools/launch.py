"""Start MPI processes on this machine alone, each with one BLAS thread."""

import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path


def find_mpiexec():
    """The one that pip installed beside this Python, or else the one on PATH."""
    return shutil.which("mpiexec", path=Path(sys.executable).parent) or shutil.which("mpiexec")


def run(processes, arguments, timeout):
    """Run Python with `arguments` on each process, and return the output."""
    mpiexec = find_mpiexec()
    version = subprocess.run([mpiexec, "--version"], capture_output=True, text=True).stdout
    flags = ["-launcher", "fork", "-iface", "lo"] if "HYDRA" in version else ["--oversubscribe"]
    paths = [str(Path(__file__).parents[2]), os.environ.get("PYTHONPATH", "")]
    environment = os.environ | {
        "UCX_TLS": "self,sm",
        "FI_PROVIDER": "shm",
        "OPENBLAS_NUM_THREADS": "1",
        "PYTHONPATH": os.pathsep.join(filter(None, paths)),
    }
    if processes > os.cpu_count():
        # A waiting process must give up its core, or every message costs a time slice.
        environment["MPIR_CVAR_ENABLE_HEAVY_YIELD"] = "1"
    # With -m mpi4py, an exception on one process aborts the others.
    command = [mpiexec, *flags, "-n", str(processes), sys.executable, "-m", "mpi4py", *arguments]
    with subprocess.Popen(
        command,
        env=environment,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        start_new_session=True,
    ) as process:
        try:
            output = process.communicate(timeout=timeout)[0]
        except BaseException:
            os.killpg(process.pid, signal.SIGTERM)
            raise
    if process.returncode:
        raise RuntimeError(f"mpiexec exited with status {process.returncode}:\n{output}")
    return output
