"""nlbpm map: build, import or plot a response map."""

import argparse
from importlib.util import find_spec
from pathlib import Path

from nlbpm.cli.table_options import add_signal_unit, positive
from nlbpm.errors import InputError

_EXAMPLES = {
    "build": "  nlbpm map build cesr-arc\n  nlbpm map build octagon.yaml -o octagon.npz",
    "import": "  nlbpm map import OUTSF7.TXT --volts 10 -o arc.npz\n"
    "  nlbpm map import quadrant.mat --unit mm -o arc.npz",
    "plot": "  nlbpm map plot cesr-arc -o arc.png",
}
_GEOMETRY = "a preset, a geometry file or a map file"


def configure(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "examples:\n" + "\n".join(_EXAMPLES.values())
    actions = parser.add_subparsers(dest="action", required=True, metavar="ACTION")

    def add_action(name: str, summary: str) -> argparse.ArgumentParser:
        return actions.add_parser(
            name,
            help=summary,
            description=f"{summary[0].upper()}{summary[1:]}.",
            epilog=f"examples:\n{_EXAMPLES[name]}",
            formatter_class=argparse.RawDescriptionHelpFormatter,
        )

    add = add_action(
        "build", "solve a geometry's map, keep it in the cache, and print its figures"
    ).add_argument
    add("source", metavar="GEOMETRY", help=_GEOMETRY)
    add("-o", "--output", type=Path, metavar="FILE", help="also write a map file (.npz)")

    importing = add_action("import", "make a map file from points of x, y and one button's potential or four")
    add = importing.add_argument
    add("source", metavar="TABLE", help="a text table, or a NumPy, MATLAB, HDF5 or SDDS file")
    add("-o", "--output", type=Path, metavar="FILE", help="the map file to write (else the table's name.npz)")
    add(
        "--unit",
        type=str.lower,
        choices=("um", "mm", "cm", "m", "in"),
        help="of x and y, unless the table names it",
    )
    add(
        "--columns",
        metavar="X,Y,V...",
        help="headings, numbers from 1, or arrays' names, if the file does not show them",
    )
    add_signal_unit(importing)
    add("--order", help="paper, ABCD or four corners, to check against the order that the values show")
    add(
        "--symmetry",
        type=str.lower,
        choices=("reflection", "rotation"),
        default="reflection",
        help="how missing buttons or quadrants follow: in both axes (default), or by quarter turns",
    )
    add("--volts", type=positive, help="the size of the voltage on the button; it scales only q")
    add(
        "--keep-folds", action="store_true", help="keep parts whose signals repeat others', and trust neither"
    )
    add("--no-smoothing", action="store_true", help="go through every point of a grid, noisy or not")
    add("--decimal", choices=(".", ","), metavar="MARK", help=". or , where the table does not show which")

    add = add_action("plot", "draw the chamber, a potential, the resolution and the pincushion").add_argument
    add("source", metavar="GEOMETRY", help=_GEOMETRY)
    add(
        "-o",
        "--output",
        type=Path,
        metavar="FILE",
        help="a .png, .svg or .pdf file (else the geometry's name.png)",
    )


def run(args: argparse.Namespace) -> int:
    if args.action == "plot":
        args.output = args.output or Path(f"{Path(args.source).stem}.png")
    if args.action == "import" and args.output is None:
        args.output = Path(f"{Path(args.source).stem}.npz")
        if args.output.exists():  # A ring may be using it.
            raise InputError(f"{args.output} exists; name the map file to write with -o")
    if (
        args.output
        and args.output.exists()
        and Path(args.source).exists()
        and args.output.samefile(args.source)
    ):
        raise InputError(f"{args.output} is the input; write to another file")
    {"build": _build, "import": _import, "plot": _plot}[args.action](args)
    if args.output:
        print(f"Wrote {args.output}")
    return 0


def _build(args: argparse.Namespace) -> None:
    from nlbpm.config.geometry import load_map
    from nlbpm.maps.presets import FITTED
    from nlbpm.maps.store import save_map
    from nlbpm.tools.map.summary import summary

    bpm = load_map(args.source)
    if args.output:
        save_map(bpm, args.output)
    print(summary(bpm))
    if args.source.strip().casefold() in FITTED:
        print("This preset is fitted to the published kx and ky: the true drawings are not public.")


def _import(args: argparse.Namespace) -> None:
    from nlbpm.config.button_order import PAPER_LABELS, parse_button_order
    from nlbpm.files.table.units import MILLIMETRES, as_amplitudes
    from nlbpm.maps.importing import import_points
    from nlbpm.maps.store import save_map
    from nlbpm.tools.map.points import read_points
    from nlbpm.tools.map.summary import summary

    order = parse_button_order(args.order) if args.order else None
    chosen = [name.strip() for name in args.columns.split(",")] if args.columns else None
    points = read_points(Path(args.source), chosen, order, args.decimal, args.signal_unit)
    try:
        if not (unit := args.unit or points.unit):
            raise InputError("the file does not name the unit of x and y; give it, as in --unit mm")
        if points.unit not in (None, unit):
            raise InputError(f"the file gives x and y in {points.unit}, but --unit says {unit}")
        x, y = points.columns[:, :2].T * MILLIMETRES[unit]
        found = import_points(
            x,
            y,
            as_amplitudes(points.columns[:, 2:], points.scale),
            rotate=args.symmetry == "rotation",
            volts=args.volts,
            keep_folds=args.keep_folds,
            smoothing=not args.no_smoothing,
            may_be_decibels=points.scale is None,
        )
        corners = tuple(PAPER_LABELS[button] for button in found.buttons)
        if order and len(corners) == 4 and corners != order.labels:
            raise InputError(
                f"the values show the buttons in the order [{','.join(corners)}], not {order}; "
                "check the signs of x and y"
            )
    except InputError as error:
        raise InputError(f"{args.source}: {error}") from None
    save_map(found.map, args.output)
    print(
        f"Read {len(x):,} points in {unit}, for the button{'s' * (len(corners) > 1)} at {', '.join(corners)}."
    )
    print(*filter(None, [points.note, *found.notes]), summary(found.map), sep="\n")


def _plot(args: argparse.Namespace) -> None:
    if (kind := args.output.suffix.lower().lstrip(".")) not in ("png", "svg", "pdf"):
        raise InputError(f"{args.output}: a picture's name ends in .png, .svg or .pdf")
    if not find_spec("matplotlib"):
        raise InputError("plots need matplotlib: pip install 'nlbpm[plot]'")
    from nlbpm.config.geometry import load_map
    from nlbpm.files.atomic import atomic_write
    from nlbpm.tools.map.plot import draw_map

    figure = draw_map(load_map(args.source), Path(args.source).name)
    with atomic_write(args.output) as file:
        figure.savefig(file, format=kind, dpi=130, bbox_inches="tight")
