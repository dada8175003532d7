"""An option that takes one value and is given twice, which the parser would pass over."""

from collections import Counter
from typing import Any

from typer.core import TyperCommand

from bayes_ij.core.plan import OPTIONS
from bayes_ij.errors import InputError, warn

# Dropping one of these would change the question. Scripts may rely on overriding the others.
_OF_THE_DESIGN = frozenset({*OPTIONS, "survey_weights", "table", "combine"})


class Command(TyperCommand):
    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        values, _, given = self.make_parser(ctx).parse_args(list(args))
        for option, count in Counter(() if values.get("help") else given).items():
            if count == 1 or option.multiple or getattr(option, "is_flag", True):
                continue
            cause = f"{option.opts[0]} takes one value, and is given {count} times."
            if option.name in _OF_THE_DESIGN:
                raise InputError(f"{cause} Give it once; to cross two columns, join them into one.")
            warn(f"{cause} Only the last, {values[str(option.name)]}, is used.")
        return super().parse_args(ctx, args)
