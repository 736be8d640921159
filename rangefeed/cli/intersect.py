"""The `intersect` command, which finds ground points from their pixels in two images."""

from pathlib import Path
from typing import Annotated

import typer

_PIXEL_COLUMNS = ("row1", "column1", "row2", "column2")


def intersect(
    points: Annotated[Path, typer.Argument(help="CSV of id, row1, column1, row2, column2.")],
    first: Annotated[Path, typer.Argument(help="The sensor of image 1: a TOML or NITF file.")],
    second: Annotated[Path, typer.Argument(help="The sensor of image 2.")],
    out: Annotated[Path | None, typer.Option(help="Write the CSV here, not to stdout.")] = None,
) -> None:
    """Find where points measured in two images are on the ground, and how surely.

    Example: rangefeed intersect points.csv forward.toml backward.toml --out ground.csv
    """
    import numpy as np

    from rangefeed.config.errors import UserError, printable
    from rangefeed.files.output_files import OutputFiles
    from rangefeed.files.sensor_files import read_sensor
    from rangefeed.files.tables.csv_tables import read_table
    from rangefeed.files.tables.intersection_table import describe_problem, to_csv
    from rangefeed.geometry import intersection

    def report(problem: str) -> None:
        typer.echo(printable(problem), err=True)

    sensor1, sigma1 = read_sensor(first, report)
    sensor2, sigma2 = read_sensor(second, report)
    rows = read_table(points, _PIXEL_COLUMNS, report)
    if not rows:
        raise UserError(f"{points} has no points under its header")
    if out and out.exists() and any(map(out.samefile, (points, first, second))):
        raise UserError(f"--out {out} would overwrite an input")
    pixels = np.array([row.numbers for row in rows])
    found = intersection.intersect(sensor1, sensor2, pixels[:, :2], pixels[:, 2:], (sigma1, sigma2))
    problems = [row.problem or describe_problem(found, index) for index, row in enumerate(rows)]
    for row, problem in zip(rows, problems, strict=True):
        if problem:
            report(f"{points}, line {row.line}: {problem}")
    if np.isnan(found.misfit).all():
        raise UserError(f"no point in {points} could be intersected")
    table = to_csv([row.label for row in rows], problems, found)
    if out is None or str(out) == "-":
        typer.echo(table, nl=False)
        return
    with OutputFiles() as files:
        # Without a byte-order mark, Excel would misread ids that are not ASCII.
        files.write(out, table.encode("utf-8" if table.isascii() else "utf-8-sig"))
