"""Compile every Triton kernel for each NVIDIA generation, without a GPU, and fail on spills.

python tests/compile_kernels.py [ARCHITECTURE ...]
"""

import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path
from unittest.mock import patch

os.environ.pop("TRITON_INTERPRET", None)

import triton
from triton.backends.compiler import GPUTarget

import evinv.video  # noqa: F401 (It brings the pointwise operators.)
from evinv._ops import operators, trust

ARCHITECTURES = (75, 80, 90, 120)
CUOBJDUMP = Path(triton.__file__).parent / "backends/nvidia/bin/cuobjdump"


class AbsentGPU:
    """As much of a driver as Triton needs to bind a launch's arguments and compile for them."""

    def __init__(self, architecture):
        self.architecture = architecture

    def get_current_device(self):
        return self.architecture

    def get_current_stream(self, device):
        return 0

    def get_current_target(self):
        return GPUTarget("cuda", self.architecture, 32)


def compile_all(architecture):
    """Each variant that the operators' examples launch, once."""
    compiled, run = {}, triton.JITFunction.run

    def compile_only(kernel, *arguments, grid, warmup, **options):
        binary = run(kernel, *arguments, grid=grid, warmup=True, **options)
        compiled[binary.hash] = binary

    triton.runtime.driver.set_active(AbsentGPU(architecture))
    with patch.object(triton.JITFunction, "run", compile_only):
        for operator in operators():
            for arguments in trust.examples(operator):
                operator.run("triton", *arguments)
    return list(compiled.values())


def resources(binary):
    """A thread's registers, and its bytes of local memory, which is where spills go."""
    with tempfile.TemporaryDirectory() as folder:
        cubin = Path(folder, "kernel.cubin")
        cubin.write_bytes(binary.asm["cubin"])
        report = subprocess.check_output([CUOBJDUMP, "-res-usage", cubin], text=True)
    usage = {name: int(number) for name, number in re.findall(r"(REG|STACK|LOCAL):(\d+)", report)}
    return usage["REG"], usage["STACK"] + usage["LOCAL"]


def main(architectures):
    faults = []
    for architecture in architectures:
        binaries, most = compile_all(architecture), 0
        for binary in binaries:
            registers, spilled = resources(binary)
            most = max(most, registers)
            if spilled:
                faults.append(f"sm_{architecture}: {binary.name} spills {spilled} bytes")
            if ".f64" in binary.asm["ptx"]:
                faults.append(f"sm_{architecture}: {binary.name} computes in float64")
        if not binaries:
            faults.append(f"sm_{architecture}: nothing was compiled")
        print(
            f"sm_{architecture}: {len(binaries)} kernels, of {most} registers at most", flush=True
        )
    return "\n".join(faults) or None


if __name__ == "__main__":
    sys.exit(main([int(word) for word in sys.argv[1:]] or ARCHITECTURES))
