"""The flags of every command, and the exit codes. Nothing heavy is imported here."""

from __future__ import annotations

import argparse
import difflib
import importlib
import io
import logging
import os
import re
import sys
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NoReturn

from diffinv import __version__

DONE, INCOMPLETE, REFUSED, INTERRUPTED = 0, 1, 2, 130
EXAMPLES = Path(__file__).with_name("examples")
_MODES = ("PQ", "PV2", "QV2")
_EXITS = """exit codes:
  0  done
  1  done, but a row was bad, a simulation failed, or a limit asked for was not met
  2  refused or stopped by an error"""
ACCEPTANCE_TESTS = {
    "ramps": "frequency ramps",
    "jumps": "phase jumps",
    "weak": "a weakening grid",
    "island": "loss of the last machine",
}
_LCL_SHEET = {
    "c_pu": "an LCL filter's capacitor, per unit",
    "damping_pu": "the resistance in series with it (default: 0)",
    "r_out_pu": "its resistance on the grid's side",
    "x_out_pu": "its reactance there",
}
INVERTER_FLAGS = {
    "an inverter behind R and L": {
        "R": "resistance of filter and grid, in ohms",
        "L": "their inductance, in henries",
        "E": "grid voltage, in volts RMS, line to neutral",
        "i_max": "current limit, in amperes RMS",
        "frequency": "in hertz (default: 60)",
    },
    "or from its data sheet, in place of --R, --L, --E and --i-max": {
        "rating": "three-phase apparent power, in volt-amperes",
        "line_voltage": "in volts RMS, line to line",
        "r_pu": "resistance, per unit",
        "x_pu": "reactance, per unit",
        "current_limit_pu": "per unit of the rated current (default: 1)",
        **_LCL_SHEET,
        "scr": "the grid's short-circuit ratio; the impedances are then the filter's alone",
        "x_over_r": "the grid's X/R (default: 10)",
    },
    "or behind an LCL filter, in place of --R and --L": {
        "R_i": "on the inverter's side, in ohms",
        "L_i": "on the inverter's side, in henries",
        "C": "in farads",
        "R_g": "on the grid's side, in ohms",
        "L_g": "on the grid's side, in henries",
        "R_d": "in series with the capacitor, in ohms (default: 0)",
    },
    "to place the terminal, without a data sheet": {
        "R_grid": "the grid's share of the last resistance, in ohms",
        "L_grid": "the grid's share of the last inductance, in henries",
    },
}


def flag_of(name: str) -> str:
    return "--" + name.replace("_", "-")


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        formatter = argparse.RawDescriptionHelpFormatter
        super().__init__(**options, allow_abbrev=False, formatter_class=formatter, epilog=_EXITS)
        self._negative_number_matcher = re.compile(r"^-\.?\d")  # so that -5e2 is a value

    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message}. See `{self.prog} --help`.")

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        parsed, unknown = super().parse_known_args(args, namespace)
        if unknown:
            flags = {flag.lower(): flag for flag in self._option_string_actions}
            close = difflib.get_close_matches(unknown[0].partition("=")[0].lower(), flags, n=1)
            self.error(
                f"unknown argument {unknown[0]}"
                + "".join(f" (did you mean {flags[c]}?)" for c in close)
            )
        return parsed, unknown


def _inverter(parser: _Parser) -> None:
    for title, flags in INVERTER_FLAGS.items():
        group = parser.add_argument_group(title)
        for name, about in flags.items():
            group.add_argument(flag_of(name), type=float, metavar="X", help=about)
    add = parser.add_argument_group("outputs").add_argument
    add("--p", type=float, metavar="W", help="active power, three-phase")
    add("--q", type=float, metavar="VAR", help="reactive power, three-phase")
    add("--v", type=float, metavar="V", help="the inverter's voltage, RMS, line to neutral")
    add(
        "--v-line", type=float, metavar="V", help="or that voltage line to line, as on a data sheet"
    )
    add("--mode", type=str.upper, choices=_MODES, help="(default: that of the outputs given)")


def _reading(parser: _Parser) -> None:
    add = parser.add_argument_group("what a table may not tell of itself").add_argument
    add("--encoding", metavar="NAME", help="such as cp1251")
    add("--decimal", choices=("point", "comma"), help="which mark is the decimal one")
    add("--sheet", metavar="NAME", help="of a workbook")


def _device(parser: _Parser, auto: str = "the faster one") -> None:
    about = f"auto, cpu, cuda or cuda:N (default: auto, which is {auto})"
    parser.add_argument("--device", type=str.lower, default="auto", metavar="NAME", help=about)


def _require(add: Callable[..., object]) -> None:
    about = (
        "change a requirement, or drop it with false: peak_current, overload_time, "
        "overload_current, synchronism, voltage_band_pu=LOW,HIGH, recovery_time, reactive_support "
        "or reactive_ceiling; may be repeated"
    )
    add("--require", action="append", default=[], metavar="KEY=VALUE", help=about)


def _scenarios(parser: _Parser, horizon: bool = True) -> None:
    add = parser.add_argument
    add("source", type=Path, metavar="FILE", help="a TOML config, or a CSV, Excel or Parquet table")
    add("--config", type=Path, metavar="TOML", help="defaults for a table's empty cells")
    add("--gains", type=Path, metavar="JSON", help="use this controller, as tune saved it")
    add = parser.add_argument_group("in place of the config's values").add_argument
    if horizon:
        add("--t-end", type=float, metavar="S", help="the horizon, in seconds (default: 1)")
        add("--raw", action="store_true", help="do not project the setpoints")
    add("--dt", type=float, metavar="S", help="the step, in seconds (default: 1e-4)")
    add("--rtol", type=float, metavar="X", help="control each step's error, per unit")
    add("--seed", type=int, metavar="N", help="of the random draws")
    add("--samples", type=int, metavar="N", help="how many to draw")
    _require(add)
    _reading(parser)


def _design(parser: _Parser) -> None:
    def number(name: str, unit: str, about: str, kind: type = float, **options: Any) -> None:
        add(flag_of(name), type=kind, metavar=unit, help=about, **options)

    add = parser.add_argument
    about = "a TOML file with any of the figures below; flags outrank it"
    add("config", type=Path, nargs="?", metavar="CONFIG", help=about)
    about = "for report.html, gains.json and controller.c (default: design)"
    add("-o", "--output", type=Path, default=Path("design"), metavar="FOLDER", help=about)
    add("--float32", action="store_true", help="write the C file in single precision")
    add = parser.add_argument_group("the data sheet").add_argument
    for name in ("rating", "line_voltage", "frequency", "current_limit_pu"):
        number(name, "X", next(flags[name] for flags in INVERTER_FLAGS.values() if name in flags))
    number("r_pu", "X", "the filter's resistance; of an LCL, on the bridge's side")
    number("x_pu", "X", "its reactance")
    for name in _LCL_SHEET:
        number(name, "X", _LCL_SHEET[name])
    number("period", "S", "of the firmware (default: 1e-4)")
    number("delay", "N", "in periods (default: 1)", int)
    number("v_max_pu", "X", "the ceiling on the bridge's voltage (default: 1.3)")
    add = parser.add_argument_group("what it must do").add_argument
    number("scr", "X", "the lowest and highest short-circuit ratio", nargs="+")
    number("x_over_r", "X", "the grid's lowest and highest X/R (default: 3 15)", nargs="+")
    number("max_power_pu", "X", "full power (default: the current limit over 1.2, at most 1)")
    number("frequency_droop", "PERCENT", "on the rating (default: 4)")
    number("voltage_droop", "PERCENT", "on the rating (default: 5)")
    number("faults", "N", "how many unseen ones to score on (default: 10000)", int)
    number("seed", "N", "of the faults (default: 0)", int)
    _require(add)


def _network(parser: _Parser) -> None:
    def number(name: str, default: float | None, unit: str, about: str) -> None:
        about += f" (default: {default:g})" if default else ""
        add(flag_of(name), type=float, default=default, metavar=unit, help=about)

    add = parser.add_argument
    add("case", metavar="CASE", help="a MATPOWER file, or ieee14, ieee39 or ieee118")
    number("frequency", 60, "HZ", "the network's")
    number("inertia", 4, "S", "H of the generators that stay; 0 makes them stiff")
    add = parser.add_argument_group(
        "the inverters, which take the place of generators"
    ).add_argument
    about = "their buses (default: every generator's but the slack's)"
    add("--units", type=int, nargs="+", metavar="BUS", help=about)
    number("x_pu", 0.1, "X", "the inductor on the bridge's side of their LCL filter")
    number("current_limit_pu", 1.2, "X", "per unit of the rated current")
    number("frequency_droop", None, "PERCENT", "on the rating (default: 1)")
    number("voltage_droop", None, "PERCENT", "on the rating (default: 5)")
    add("--gains", type=Path, metavar="JSON", help="a saved controller, in place of limited droop")
    add = parser.add_argument_group("the events, and what passes").add_argument
    about = "the kinds of fault at each bus (default: abc)"
    add("--phases", nargs="+", choices=("abc", "bc", "a", "bcg"), default=["abc"], help=about)
    number("fault_duration", 0.1, "S", "until the breakers try to open")
    number("fault_r_pu", 0.01, "X", "the faults' resistance, on the case's base")
    number("t_end", None, "S", "the horizon (default: until recovery is due)")
    number("dt", 5e-5, "S", "the step")
    about = "the band in which every bus must end (default: 0.9 1.1)"
    add(
        "--bus-voltage-pu",
        type=float,
        nargs=2,
        default=(0.9, 1.1),
        metavar=("LOW", "HIGH"),
        help=about,
    )
    _require(add)


def parser() -> _Parser:
    top = _Parser(
        prog="diffinv", description="Project, simulate and tune current-limited inverters."
    )
    top.add_argument("--version", action="version", version=f"diffinv {__version__}")
    commands = top.add_subparsers(dest="command", metavar="COMMAND", title="commands")

    def command(name: str, about: str, plot: bool = True) -> _Parser:
        sub = commands.add_parser(name, help=about, description=f"{about[0].upper()}{about[1:]}.")
        sub.add_argument("--json", action="store_true", help="print JSON instead of tables")
        if plot:
            sub.add_argument("--plot", type=Path, metavar="PATH", help="save a PNG, SVG or PDF")
        return sub

    def output(sub: _Parser, about: str, **options: Any) -> None:
        sub.add_argument("-o", "--output", type=Path, metavar="PATH", help=about, **options)

    command("demo", "project, simulate and tune the paper's inverter")

    _design(command("design", "from a data sheet to tuned, tested firmware in C", plot=False))

    sub = command("example", "print or write an example config or table", plot=False)
    names = sorted(path.stem for path in EXAMPLES.iterdir() if path.suffix in (".toml", ".csv"))
    sub.add_argument(
        "name", nargs="?", default="simulate", choices=names, help="(default: simulate)"
    )
    output(sub, "a file that does not exist yet")

    sub = command("project", "find the feasible setpoint nearest to two outputs")
    _inverter(sub)
    about = "of the two outputs, in SI units and with V squared (default: per unit)"
    sub.add_argument("--weights", type=float, nargs=2, metavar="W", help=about)
    about = "hold the inverter's voltage between these, per unit"
    sub.add_argument("--voltage-band-pu", type=float, nargs=2, metavar=("LOW", "HIGH"), help=about)
    sub.add_argument("--method", choices=("exact", "sdp"), default="exact")

    _inverter(command("region", "show what an inverter can deliver, and what an output leaves"))

    sub = command("simulate", "simulate the scenarios of a config")
    _scenarios(sub)
    _device(sub)
    output(sub, "write the trajectories, as .csv or .parquet")
    about = "steps from one written sample to the next (default: 10)"
    sub.add_argument("--save-every", type=int, default=10, metavar="N", help=about)

    sub = command("tune", "find the gains that track best within the requirements")
    _scenarios(sub)
    _device(sub)
    output(sub, "gains as .json, or the tuned table (default: NAME.gains.json or NAME.tuned.csv)")
    sub.add_argument("--peak-limit", type=float, metavar="X", help="as --require peak_current=X")
    sub.add_argument("--max-iterations", type=int, metavar="N")
    about = "give each scenario its own gains (default: if it starts with its own)"
    sub.add_argument("--per-inverter", action=argparse.BooleanOptionalAction, help=about)

    sub = command("evaluate", "screen a table of scenarios, or a config's sweep")
    _scenarios(sub)
    _device(sub)
    output(sub, "the results, as .csv or .parquet", required=True)
    sub.add_argument("--report", type=Path, metavar="HTML", help="write a page with plots")
    sub.add_argument("--chunk-size", type=int, metavar="N", help="rows at once (default: 32768)")

    sub = command("network", "screen a fault at every bus and the loss of every line")
    _network(sub)
    _device(sub, auto="the CPU")
    output(sub, "the results, as .csv or .parquet (default: CASE.screened.csv)")
    sub.add_argument("--report", type=Path, metavar="HTML", help="write a page with a diagram")
    about = "events at once (default: 64)"
    sub.add_argument("--chunk-size", type=int, default=64, metavar="N", help=about)

    sub = command("ride-through", "screen a controller against IEEE 1547 sags, swells and jumps")
    _scenarios(sub, horizon=False)
    sub.add_argument("--category", type=str.upper, choices=("II", "III"), help="(default: II)")

    sub = command("acceptance", "screen a controller with the grid-forming acceptance tests")
    _scenarios(sub, horizon=False)
    about = "run only these (default: all)"
    sub.add_argument("--test", nargs="+", choices=tuple(ACCEPTANCE_TESTS), help=about)
    about = "the plant's full active power, per unit of its rating (default: 1)"
    sub.add_argument("--max-power-pu", type=float, metavar="X", help=about)
    about = "the droop that P must follow, on the rating (default: as measured near nominal)"
    sub.add_argument("--frequency-droop", type=float, metavar="PERCENT", help=about)

    sub = command("identify", "fit R, L and E to a log of dq voltages and currents")
    sub.add_argument("log", type=Path, metavar="LOG", help="a table of t, v_d, v_q, i_d and i_q")
    about = "the grid's, in hertz (default: 60)"
    sub.add_argument("--frequency", type=float, default=60.0, metavar="HZ", help=about)
    _reading(sub)

    sub = command("inspect", "show how a recording, table, config or network is understood")
    sub.add_argument("file", type=Path, metavar="FILE", help="any file that a command takes")
    sub.add_argument("--config", type=Path, metavar="TOML", help="defaults for a table's cells")
    _reading(sub)
    add = sub.add_argument_group("for a recording").add_argument
    add("--voltage-columns", nargs="+", metavar="NAME", help="the channels of one bus")
    add("--frequency-column", metavar="NAME")
    add("--nominal-voltage", type=float, metavar="V", help="RMS, on the primary side")
    add("--nominal-frequency", type=float, metavar="HZ")
    for name in ("start", "stop"):
        add(f"--{name}", metavar="TIME", help="in seconds, or on the file's clock")

    sub = command("doctor", "check and time each engine on this machine", plot=False)
    _device(sub, auto="every one")
    return top


def main(argv: Sequence[str] | None = None) -> int:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            # Windows would give a file or a pipe its old code page, which loses users' names.
            keep = stream.isatty() or "PYTHONIOENCODING" in os.environ
            stream.reconfigure(encoding=None if keep else "utf-8", errors="replace")
    if "LOCAL_RANK" in os.environ:  # or each rank's polars would start a thread for every core
        os.environ.setdefault("POLARS_MAX_THREADS", os.environ.get("OMP_NUM_THREADS", "1"))
    handler = logging.StreamHandler()
    handler.setFormatter(logging.Formatter("diffinv: %(message)s"))
    handler.setLevel(logging.WARNING if os.environ.get("RANK", "0") == "0" else logging.ERROR)
    logging.getLogger("diffinv").addHandler(handler)
    usual_warning = warnings.showwarning
    warnings.showwarning = lambda message, *_: logging.getLogger("diffinv").warning(message)  # type: ignore[assignment, misc]
    try:
        arguments = (top := parser()).parse_args(argv)
        if arguments.command is None:
            top.print_help()
            return DONE
        module = importlib.import_module(f"diffinv.cli.{arguments.command.replace('-', '_')}")
        # torchrun would take INCOMPLETE for a crash, and do the finished job all over again.
        restarts = os.environ.get("TORCHELASTIC_MAX_RESTARTS", "0") != "0"
        return DONE if module.run(arguments) or restarts else INCOMPLETE
    except BrokenPipeError:  # as when the output goes to `head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return REFUSED
    except OSError as error:
        return _stop(f"{error.filename}: {error.strerror}." if error.filename else str(error))
    except (ValueError, MemoryError) as error:
        return _stop(str(error) or "There is not enough memory; take fewer scenarios at a time.")
    except KeyboardInterrupt:
        print(
            "diffinv: interrupted. evaluate, network and tune resume if repeated.", file=sys.stderr
        )
        return INTERRUPTED
    finally:
        warnings.showwarning = usual_warning
        logging.getLogger("diffinv").removeHandler(handler)


def _stop(message: str) -> int:
    print(f"diffinv: error: {' '.join(message.split())}", file=sys.stderr)
    return REFUSED
