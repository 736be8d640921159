import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from rangefeed import compiled
from rangefeed.geometry import cloud, projective
from rangefeed.products import packed, preview, summary
from tests.fuzz.targets import SEEDS
from tests.support.cameras import camera_looking

TYPED = '@kernel("uint8[1] int64")'
PROGRAM = """
import os, sys
import numpy as np
from rangefeed.compiled import kernel

@kernel("uint8[1] int64")
def pick(octets, at):
    return octets[at]

if "read-only" in sys.argv:  # permissions do not bind root
    def refuse(*_, **__):
        raise PermissionError
    os.mkdir = refuse
    import tempfile
    tempfile.TemporaryFile = refuse
try:
    value = pick(np.arange(9, dtype=np.uint8)[:4], 5)
    (dispatcher,) = pick._compiled.values()
    print(value, len(dispatcher.stats.cache_hits))
except IndexError:
    print("refused")
"""


@pytest.fixture
def start(tmp_path):
    """Runs a program with one kernel, beside its own copy of the module."""
    (tmp_path / "rangefeed").mkdir()
    (tmp_path / "rangefeed" / "__init__.py").touch()
    shutil.copy(compiled.__file__, tmp_path / "rangefeed")
    (tmp_path / "program.py").write_text(PROGRAM)

    def run(*arguments, **variables):
        command = [sys.executable, tmp_path / "program.py", *arguments]
        variables |= {"HOME": tmp_path / "home", "PATH": os.environ["PATH"]}
        done = subprocess.run(command, env=variables, capture_output=True, text=True, check=True)
        return done.stdout.strip(), done.stderr

    return run


def test_code_is_kept_and_is_then_loaded_from_a_read_only_folder(start):
    result, said = start("read-only")
    assert result == "5 0" and "at every start" in said
    result, said = start()
    assert result == "5 0" and "this once" in said
    assert start("read-only") == ("5 1", "")
    assert start(NUMBA_BOUNDSCHECK="1")[0] == "refused"


@pytest.mark.parametrize(
    ("decorator", "suffix", "kept_bytes"),
    [(TYPED, "nbc", 100), (TYPED, "nbi", 0), ("@kernel", "nbc", 0), ("@kernel", "nbi", 0)],
)
def test_a_damaged_cache_is_repaired(start, tmp_path, decorator, suffix, kept_bytes):
    (tmp_path / "program.py").write_text(PROGRAM.replace(TYPED, decorator))
    start()
    (path,) = tmp_path.rglob(f"*.{suffix}")
    path.write_bytes(path.read_bytes()[:kept_bytes])
    result, said = start()
    assert result == "5 0" and "not usable" in said
    assert start() == ("5 1", "")


def test_only_the_commands_choose_the_processes_target(start, tmp_path):
    report = "import numba; print(numba.config.CPU_NAME, os.environ.get('NUMBA_CPU_NAME'))"
    (tmp_path / "program.py").write_text(f"{PROGRAM}\n{report}")
    assert start()[0].endswith("None None")
    chosen = "from rangefeed.compiled import target_cpu_family; target_cpu_family()"
    (tmp_path / "program.py").write_text(f"{chosen}\n{PROGRAM}\n{report}")
    assert start()[0].split()[-2:] in (["x86-64-v3"] * 2, ["generic"] * 2)


def test_a_bare_kernel_follows_the_types_of_each_call():
    @compiled.kernel
    def scaled_last(values, factor):
        return values[-1] * factor

    values = np.arange(6)
    calls = [(values, 2), (values, 0.5), (values[::2], 2), (values / 4, 2), (values, 2)]
    assert [scaled_last(*call) for call in calls] == [10, 2.5, 8, 2.5, 10]


def test_the_suite_checks_bounds():
    with pytest.raises(IndexError):
        preview._colour(np.zeros(4, np.float32), 0.0, 1.0, np.zeros(8, np.uint8)[:3])


def test_help_does_without_numba():
    program = "import sys, rangefeed.cli.main; sys.exit('numba' in sys.modules)"
    subprocess.run([sys.executable, "-c", program], check=True, cwd=Path(__file__).parents[1])


def test_nothing_compiles_after_warming_up():
    from numba.core import event

    compiled.warm_up()
    image = np.random.default_rng(0).uniform(500, 900, (20, 30)).astype(np.float32)
    frozen = np.frombuffer(image.tobytes(), np.float32).reshape(image.shape)
    with event.install_recorder("numba:compile") as compiles:
        for target, seeds in SEEDS.items():
            for seed in seeds:
                target(seed)
        for view in (frozen, image.T, image[::2, ::-3], image.astype(">f4"), image.astype(float)):
            results = [
                (
                    summary.summarise(each),
                    preview.render(each, None),
                    packed.pack(each, 0.01),
                    projective.resample([each], np.eye(3).T, projective.Grid((0, 0), 1, (9, 9))),
                    cloud.to_ecef(each, np.eye(3), camera_looking(), is_depth=True),
                    cloud.to_enu(each, np.eye(3), camera_looking(), is_depth=False).points,
                )
                for each in (view, np.array(view, np.float32, order="C"))
            ]
            np.testing.assert_equal(*results)
    assert compiles.buffer == []


@pytest.mark.parametrize(
    ("imported", "used", "defined"),
    [
        ("from rangefeed.other import f", "f(0)", "f = kernel_part(lambda number: number + {})"),
        ("from rangefeed import other", "other.f(0)", "f = kernel_part(lambda number: {})"),
        ("from rangefeed.other import SHIFT", "SHIFT", "SHIFT = {}"),
        ("from rangefeed import other", "other.TABLE[1]", "TABLE = np.array([0, {}])"),
    ],
)
def test_a_change_in_another_module_is_compiled(start, tmp_path, imported, used, defined):
    program = PROGRAM.replace("return octets[at]", f"return {used}")
    (tmp_path / "program.py").write_text(f"{imported}\n{program}")
    for shift in (1, 20):
        (tmp_path / "rangefeed" / "other.py").write_text(
            "import numpy as np\n"
            f"from rangefeed.compiled import kernel_part\n{defined.format(shift)}\n"
        )
        assert start()[0] == f"{shift} 0"
