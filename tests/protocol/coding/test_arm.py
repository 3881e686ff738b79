"""The NEON kernels, cross-compiled and checked against the portable kernel under qemu."""

import subprocess
from pathlib import Path

import pytest

CHECKER = Path(__file__).with_name("compare_kernels.c")


@pytest.fixture
def emulate(need, tmp_path):
    """Gives the kernels that a program checked, and all the code that qemu ran for it."""

    def run(machine, processor, program):
        qemu = need(f"qemu-{machine}-static", "qemu-user-static")
        trace = tmp_path / "trace"
        command = [qemu, "-cpu", processor, "-d", "in_asm", "-D", trace, program]
        return subprocess.check_output(command, text=True).split(), trace.read_text()

    return run


@pytest.fixture(scope="module")
def build(need, compile_native, tmp_path_factory):
    def cross_compile(triple, *flags):
        compiler = need(f"{triple}-gcc", f"gcc-{triple}")
        output = tmp_path_factory.mktemp(triple) / "checker"
        return compile_native([compiler, "-O2", "-static", *flags], output, CHECKER)

    return cross_compile


@pytest.fixture(scope="module")
def program_for_32_bits(build):
    """Built as Raspberry Pi OS builds, for ARMv6 without NEON."""
    return build("arm-linux-gnueabihf", "-march=armv6+fp", "-marm")


def test_64_bit_neon_agrees_with_the_portable_kernel(build, emulate):
    checked, trace = emulate("aarch64", "cortex-a53", build("aarch64-linux-gnu"))
    assert checked == ["neon", "portable"]
    assert "IN: gf_neon" in trace


def test_32_bit_neon_agrees_with_the_portable_kernel(program_for_32_bits, emulate):
    checked, trace = emulate("arm", "cortex-a7", program_for_32_bits)
    assert checked == ["neon", "portable"]
    assert "IN: gf_neon" in trace


def test_a_processor_without_neon_gets_the_portable_kernel(program_for_32_bits, emulate):
    checked, trace = emulate("arm", "cortex-a7,neon=off", program_for_32_bits)
    assert checked == ["portable"]
    assert "IN: gf_neon" not in trace
