"""How a command parses its lists, and how `--help` groups its options under headings."""

import click

_LISTS = ("--priors", "--participant-label", "--participant_label")
_HEADINGS = {
    "Common options": "output output_dir preset model labels images mask alpha preview force",
    "Reading the input": "participants contrasts logits regions structures spacing volume channels "
    "resample",
    "The model": "features background bias lesion_mask diameter "
    "seeds connected priors prior_weight edge_weight",
    "Further outputs": "names fractions memberships bias_field corrected objects mesh_label "
    "save_model",
    "With a brain preset": "brain_mask stripped warp mni atlas",
    "The solver": "backend tol max_num_iter tau metric",
    "Parallel processing": "block_size workers scheduler",
    "Messages": "as_json quiet",
}


class Command(click.Command):
    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        """Let a list take every value up to the next option, as a shell pattern gives them."""
        spread: list[str] = []
        taking = None
        for argument in args:
            if argument.startswith("-"):
                taking = argument if argument in _LISTS else None
            elif taking and spread[-1] != taking:
                spread.append(taking)
            spread.append(argument)
        return super().parse_args(ctx, spread)

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        options = [own for own in self.get_params(ctx) if isinstance(own, click.Option)]
        records = {option.name: option.get_help_record(ctx) for option in options}
        groups = {heading: names.split() for heading, names in _HEADINGS.items()}
        for heading, names in (*groups.items(), ("Other options", list(records))):
            if rows := [row for name in names if (row := records.pop(name, None))]:
                with formatter.section(heading):
                    formatter.write_dl(rows)

    def format_epilog(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        if self.epilog:
            with formatter.section("Examples"):
                formatter.write_text(f"\b\n{self.epilog}")
