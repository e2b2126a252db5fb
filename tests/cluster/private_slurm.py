"""Run a command beside a Slurm cluster of its own, which ends when the command does.

    python tests/cluster/private_slurm.py srun --ntasks=2 hostname
    python tests/cluster/private_slurm.py bash

It needs root, and Debian's packages slurmctld, slurmd, slurm-client and munge. The cluster has the nodes
node1 and node2, which are both this machine. It keeps its files in a temporary folder and runs in Linux
namespaces of its own: the only network there is loopback, and the kernel ends every process with the first.
"""

import os
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import time
from pathlib import Path

PROGRAMS = ("munged", "slurmctld", "slurmd", "srun", "sbatch", "unshare", "ip", "mount")
NODES = ("node1", "node2")
UNSHARE = ["unshare", "--net", "--mount", "--pid", "--mount-proc", "--kill-child"]
START_SECONDS = 90
INSIDE = "--inside"

CONFIG = """\
ClusterName=private
SlurmctldHost={host}(127.0.0.1)
SlurmUser=root
AuthType=auth/munge
AuthInfo=socket={folder}/munge.socket
CredType=cred/munge
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
JobAcctGatherType=jobacct_gather/none
MpiDefault=none
MailProg=/bin/true
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=batch_sched_delay=0,sched_interval=1
SlurmdParameters=config_overrides
ReturnToService=2
KillWait=5
GresTypes=gpu
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/%n
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/%n.pid
NodeName=DEFAULT CPUs=16 RealMemory=200000 Gres=gpu:2
NodeName=node[1-2] NodeHostname={host} NodeAddr=127.0.0.1 Port=[7001-7002]
PartitionName=main Nodes=ALL Default=YES State=UP
"""


def obstacle() -> str:
    """Why the cluster cannot start here, or an empty string."""
    missing = [name for name in PROGRAMS if not shutil.which(name)]
    if missing:
        return f"a private Slurm needs {', '.join(missing)}"
    if os.geteuid() != 0 or subprocess.run([*UNSHARE, "true"], capture_output=True).returncode:
        return "a private Slurm needs root, and the right to make namespaces"
    return ""


def main(command: list[str]) -> int:
    if not command:
        sys.exit(__doc__)
    if problem := obstacle():
        sys.exit(f"Error: {problem}.")
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(128 + signal.SIGTERM))
    with tempfile.TemporaryDirectory(prefix="slurm-") as folder:
        return subprocess.run([*UNSHARE, sys.executable, __file__, INSIDE, folder, *command]).returncode


def inside(folder: Path, command: list[str]) -> int:
    if os.getpid() != 1:
        sys.exit(f"Error: {INSIDE} is for the script's own use.")
    host = socket.gethostname().partition(".")[0]
    set_up_loopback(folder, host)
    for name in [name for name in os.environ if name.startswith(("SLURM_", "SBATCH_", "SRUN_"))]:
        del os.environ[name]  # of a real cluster that this may be running on
    os.environ["SLURM_CONF"] = str(folder / "slurm.conf")
    (folder / "slurm.conf").write_text(CONFIG.format(host=host, folder=folder))
    # Two devices that Slurm can hand out as GPUs, so that jobs which ask for some are accepted.
    (folder / "gres.conf").write_text("Name=gpu File=/dev/null\nName=gpu File=/dev/zero\n")
    start_munge(folder)
    start(folder, "slurmctld", "-D")
    for node in NODES:
        start(folder, "slurmd", "-D", "-N", node)
    wait_until(folder, lambda: idle_nodes() == len(NODES))
    child = subprocess.Popen(command)
    while True:  # as the first process, this one also has to collect the orphans
        pid, status = os.wait()
        if pid == child.pid:
            return os.waitstatus_to_exitcode(status)


def set_up_loopback(folder: Path, host: str) -> None:
    subprocess.run(["ip", "link", "set", "lo", "up"], check=True)
    # With no address but 127.0.0.1, the C library takes IPv4 to be absent and resolves no name for Slurm.
    subprocess.run(["ip", "address", "add", "127.0.0.2/8", "dev", "lo"], check=True)
    hosts = folder / "hosts"
    names = " ".join(["localhost", host, socket.gethostname(), *NODES])
    hosts.write_text(f"127.0.0.1 {names}\n::ffff:127.0.0.1 mapped-localhost\n")  # torch looks up the second
    subprocess.run(["mount", "--bind", hosts, "/etc/hosts"], check=True)


def start_munge(folder: Path) -> None:
    folder.chmod(0o711)  # munged wants the way to its socket to be open
    key = folder / "munge.key"
    key.touch(0o600)
    key.write_bytes(os.urandom(128))
    files = [f"--{kind}-file={folder}/munge.{kind}" for kind in ("key", "pid", "seed")]
    start(folder, "munged", "--foreground", "--force", f"--socket={folder}/munge.socket", *files)
    wait_until(folder, (folder / "munge.socket").exists)


def start(folder: Path, *daemon: str) -> None:
    with (folder / "daemons.log").open("a") as log:
        subprocess.Popen(daemon, stdin=subprocess.DEVNULL, stdout=log, stderr=log, start_new_session=True)


def idle_nodes() -> int:
    states = subprocess.run(["sinfo", "--Node", "--noheader", "--format=%t"], capture_output=True, text=True)
    return states.stdout.split().count("idle")


def wait_until(folder: Path, ready) -> None:
    deadline = time.monotonic() + START_SECONDS
    while not ready():
        if time.monotonic() > deadline:
            sys.exit(f"Error: Slurm did not start.\n{(folder / 'daemons.log').read_text()}")
        time.sleep(0.2)


if __name__ == "__main__":
    arguments = sys.argv[1:]
    sys.exit(inside(Path(arguments[1]), arguments[2:]) if arguments[:1] == [INSIDE] else main(arguments))
