"""The command's arguments, and how it ends."""

import argparse
import io
import math
import sys
from collections.abc import Sequence

import jaxnt

from .._methods import AdaptiveNT, FullNT, PredictorCorrector
from .._runtime import cores, current_fusion, execution_mode
from .check import check
from .console import Exit, as_in_a_long_run, complain, configure_jax, discard_output
from .demo import demo
from .files import solve_files

_METHODS = {"predictor-corrector": PredictorCorrector, "adaptive-nt": AdaptiveNT, "full-nt": FullNT}


def _method_name(text: str) -> str:
    """Also takes the names in Python, such as FullNT and full_nt."""
    names = {name.replace("-", ""): name for name in _METHODS}
    return names.get(text.lower().replace("-", "").replace("_", ""), text)


def _tolerance(text: str) -> float:
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not 0 < value < math.inf:
        raise argparse.ArgumentTypeError(f"must be a positive number, such as 1e-6, got {text!r}")
    return value


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "jaxnt", description="Solve thousands of small semidefinite programs at once."
    )
    parser.add_argument("--version", action="version", version=f"jaxnt {jaxnt.__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    commands.add_parser("demo", help="solve a few thousand problems and take a gradient")
    commands.add_parser(
        "check",
        help="check and time the solver on the default device",
        epilog="Exit code: 0 if every row is right, and 1 if not.",
    )
    solve = commands.add_parser(
        "solve",
        help="solve the problems in files",
        epilog="Exit code: 0 if every problem is optimal, 1 if some are not, 2 for bad input.",
    )
    solve.add_argument(
        "files",
        nargs="+",
        metavar="FILE",
        help="an SDPA sparse file, real or complex, plain or gzipped, or an .npz with C, A and b",
    )
    solve.add_argument(
        "--method",
        type=_method_name,
        choices=_METHODS,
        default="predictor-corrector",
        help="default: %(default)s",
    )
    solve.add_argument(
        "--tol", type=_tolerance, help="the relative tolerance: by default 1e-8, or 1e-5 in float32"
    )
    solve.add_argument("--out", metavar="F.npz", help="save the solutions in this archive")
    solve.add_argument("--json", action="store_true", help="print one JSON object for each problem")
    return parser


def _run(argv: Sequence[str] | None) -> int:
    arguments = _parser().parse_args(argv)
    try:
        # These read the environment, whose faults are no file's.
        current_fusion()
        execution_mode()
        cores()
    except ValueError as error:
        complain(str(error))
        return Exit.BAD_INPUT
    configure_jax()
    if arguments.command != "solve":
        with as_in_a_long_run():
            return check() if arguments.command == "check" else demo()
    method = _METHODS[arguments.method]()
    return solve_files(arguments.files, method, arguments.tol, arguments.out, arguments.json)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit code."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A file's name may not fit the terminal's encoding.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        try:
            return int(_run(argv))
        finally:
            print(end="", flush=True)
    except KeyboardInterrupt:
        complain("interrupted")
        return int(Exit.INTERRUPTED)
    except BrokenPipeError:
        discard_output()
        return int(Exit.BROKEN_PIPE)
