"""`make comedi`: runs hil/test_comedi.py in a QEMU guest, against the real libcomedi and the kernel's comedi_test.

The guest has Debian's kernel, no network, and this PC's files, read-only. --install only fetches what it needs.
"""

import os
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
KERNEL = Path(sys.prefix, "guest-kernel")
PACKAGES = ("qemu-system-x86", "busybox-static", "libcomedi0", "xz-utils")
# In the order in which they load. A kernel that has one built in, or under another name, does without.
MODULES = "virtio_ring virtio virtio_pci_legacy_dev virtio_pci_modern_dev virtio_pci netfs fscache 9pnet 9pnet_virtio 9p"
MODULES += " comedi comedi_test"
TESTS = [
    sys.executable,
    "-m",
    "pytest",
    "hil/test_comedi.py",
    "-p",
    "no:cacheprovider",
    "--color=no",
]
PROCESSOR = "Westmere"  # with AVX2, NumPy's sort crashes in QEMU 7.2
LIMIT = 2400  # s

INIT = """#!/busybox sh
/busybox mkdir /host
for module in {modules}; do /busybox insmod /$module.ko; done
/busybox mount -t 9p -o trans=virtio,version=9p2000.L,ro,cache=loose,msize=512000 host /host
/busybox mount -t proc proc /host/proc
/busybox mount -t sysfs sys /host/sys
/busybox mount -t devtmpfs dev /host/dev
/busybox mkdir /host/dev/shm
/busybox mount -t tmpfs -o size=1g shm /host/dev/shm
/busybox cp -a /host{cache} /host/dev/shm/cache
/busybox chroot /host /usr/bin/env -i -C {root} {settings} {tests}
echo "the guest's tests ended with status $?"
/busybox poweroff -f
"""


def output(*words, **options) -> str:
    return subprocess.run(words, check=True, stdout=subprocess.PIPE, text=True, **options).stdout


def install() -> None:
    """The kernel is unpacked, and not installed."""
    as_root = ["sudo"] * (os.getuid() != 0) + [
        "env",
        "DEBIAN_FRONTEND=noninteractive",
        "apt-get",
        "-q",
    ]
    lacking = subprocess.run(["dpkg", "-s", *PACKAGES], capture_output=True).returncode
    if lacking or not KERNEL.exists():
        output(*as_root, "update")
    if lacking:
        output(*as_root, "install", "-y", "--no-install-recommends", *PACKAGES)
    if KERNEL.exists():
        return
    if not (
        image := re.search(
            r"Depends: (linux-image-\S+)", output("apt-cache", "depends", "linux-image-amd64")
        )
    ):
        raise OSError("apt has no linux-image-amd64, which is Debian's")
    with tempfile.TemporaryDirectory() as name:
        output("apt-get", "-q", "download", image[1], cwd=(folder := Path(name)))
        output("dpkg-deb", "-x", *folder.glob("*.deb"), folder)
        (kept := folder / "kept").mkdir()
        shutil.copy(*folder.glob("boot/vmlinuz*"), kept / "vmlinuz")
        for module in MODULES.split():
            for path in folder.glob(f"**/modules/*/kernel/**/{module}.ko*"):
                copy = shutil.copy(path, kept)
                if path.suffix == ".xz":
                    output("xz", "-d", copy)
        shutil.move(kept, KERNEL)


def initramfs(folder: Path, cache: Path) -> Path:
    settings = {
        "PATH": "/usr/bin:/bin",
        "HOME": "/dev/shm",
        "TMPDIR": "/dev/shm",
        "LANG": "C.UTF-8",
    }
    settings |= {
        "NUMBA_CPU_NAME": "generic",
        "NUMBA_CACHE_DIR": "/dev/shm/cache",
        "RTCTL_TEST_GUEST": "1",
    }
    (files := folder / "files").mkdir()
    modules = [module for module in MODULES.split() if (KERNEL / f"{module}.ko").exists()]
    for path in (shutil.which("busybox"), *(KERNEL / f"{module}.ko" for module in modules)):
        shutil.copy(path, files)
    (files / "init").write_text(
        INIT.format(
            modules=" ".join(modules),
            cache=shlex.quote(str(cache)),
            root=shlex.quote(str(ROOT)),
            settings=shlex.join(f"{name}={value}" for name, value in settings.items()),
            tests=shlex.join([*TESTS, "-v", "-m", "not stand_in_only"]),
        )
    )
    (files / "init").chmod(0o755)
    with (archive := folder / "initramfs").open("wb") as file:
        listed = "\n".join(path.name for path in files.iterdir()).encode()
        subprocess.run(
            ["busybox", "cpio", "-o", "-H", "newc"],
            cwd=files,
            input=listed,
            stdout=file,
            check=True,
        )
    return archive


def run() -> bool:
    with tempfile.TemporaryDirectory() as name:
        # Compiling under emulation would take many minutes, so the same tests do it here first, on the stand-in.
        warming = {
            "NUMBA_CPU_NAME": "generic",
            "NUMBA_CACHE_DIR": str(cache := Path(name, "cache")),
        }
        subprocess.run(
            [*TESTS, "-q", "-m", "not stand_in_only"],
            cwd=ROOT,
            env=os.environ | warming,
            check=True,
        )
        words = [
            "timeout",
            str(LIMIT),
            "qemu-system-x86_64",
            "-accel",
            "tcg",
            "-nic",
            "none",
            "-smp",
            "2",
            "-m",
            "3G",
        ]
        words += [
            "-cpu",
            PROCESSOR,
            "-display",
            "none",
            "-serial",
            "stdio",
            "-no-reboot",
            "-kernel",
            KERNEL / "vmlinuz",
        ]
        words += [
            "-initrd",
            initramfs(Path(name), cache),
            "-append",
            "console=ttyS0 quiet panic=-1",
        ]
        words += [
            "-virtfs",
            "local,path=/,mount_tag=host,security_model=none,readonly=on,multidevs=remap",
        ]
        passed = False
        with subprocess.Popen(
            words, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, text=True, errors="replace"
        ) as guest:
            for line in guest.stdout:
                print(line, end="", flush=True)
                passed = passed or line.strip() == "the guest's tests ended with status 0"
        return passed


if __name__ == "__main__":
    try:
        install()
    except (OSError, subprocess.CalledProcessError) as error:
        sys.exit(f"QEMU, libcomedi or Debian's kernel cannot be installed: {error}")
    sys.exit(0 if "--install" in sys.argv or run() else 1)
