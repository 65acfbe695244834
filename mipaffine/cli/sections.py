"""A --help that lists `resample`'s many flags in groups, the common ones first."""

import click

from mipaffine.formats import images, transforms, warps

_GROUPS = {
    "Transform": "transform translate rotate zoom center",
    "Output grid": "like spacing shape fit orientation deoblique header_only",
    "Values": "interp fill dtype antialias clip",
    "Files": "force series to preview voi reslice points_space",
    "Diffusion, tensors and vectors": "data convention strain bvec bval grad gradients",
    "Time": "tr time_interp",
    "Running": "threads memory scheduler engine",
    "MIPAV and PROJ": "skew pad border space mipav_flip proj",
}


class InSections(click.Command):
    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        rows = {param.name: row for param in self.get_params(ctx) if (row := param.get_help_record(ctx))}
        groups = {title: [rows.pop(name) for name in names.split() if name in rows] for title, names in _GROUPS.items()}
        for title, group in ({"Options": list(rows.values())} | groups).items():
            with formatter.section(title):
                formatter.write_dl(group)
        with formatter.section("Formats"):
            formatter.write_dl(_formats())


def _formats() -> list[tuple[str, str]]:
    endings = [(ending, bool(row.write or row.create)) for row in images.FORMATS for ending in row.endings]
    return [
        ("images", " ".join(ending for ending, is_written in endings if is_written) + ", and folders of DICOM"),
        ("images, only read", " ".join(ending for ending, is_written in endings if not is_written)),
        ("FORMAT of a matrix", ", ".join(transforms.FORMATS)),
        ("FORMAT of a warp", ", ".join(warps.FORMATS)),
        ("other words", ", ".join(f"{word} for {ours}" for word, ours in transforms.ALIASES.items())),
    ]
