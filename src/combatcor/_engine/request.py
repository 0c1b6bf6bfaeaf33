"""What the user asked for, and the method and the defaults that follow from it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from .._design.columns import factorize, series
from .._design.formula import Covariates, as_names, as_stored, forced_columns, formula_columns
from .._design.hypothesis import Against
from .._design.named import NamedContrast, combined_name, named_contrasts
from .._messages import check_number, check_option, listing, option
from .methods import AUTO, DEFAULT, DEFAULT_FOR_SUBJECTS, METHODS, Method

_REST = Against.REST.value
#: For messages: the methods that take subjects, and those of the others that take weights per value.
METHODS_FOR_SUBJECTS = " or ".join(repr(method.name) for method in METHODS.values() if method.subjects != "none")
_METHODS_FOR_WEIGHTS = " or ".join(
    repr(method.name) for method in METHODS.values() if method.subjects == "none" and method.weights == "values"
)


@dataclass(frozen=True)
class Request:
    """The modelling arguments of ``tl.de``, which ``tl.pseudobulk_de`` and the command line share."""

    groupby: str | None = None
    reference: object = None
    groups: Any = None
    pairwise: bool = False
    joint: bool = False
    interaction: str | None = None
    contrast: Any = None
    spline: int | None = None
    min_lfc: float = 0
    batch_key: Covariates | None = None
    subject_key: Covariates | None = None
    covariates: Covariates | None = ()
    hidden: int | str | None = None
    controls: Any = None
    method: str | None = AUTO
    moderate: bool | None = None
    equal_var: bool | None = None
    weights: str | None = None
    size_factors: str | None = None
    min_count: float = 10
    #: If ``groupby`` was a list: its columns. ``groupby`` then names the column of their combinations.
    combined: tuple[str, ...] = ()
    #: If ``contrast`` held sums of levels: those. ``contrast`` is then None.
    named: tuple[NamedContrast, ...] = ()

    @classmethod
    def of(cls, arguments: Mapping[str, Any]) -> Request:
        """Pick these out of all the arguments of a call."""
        request = cls(**{field.name: arguments[field.name] for field in fields(cls) if field.name in arguments})
        if request.groupby is not None and not isinstance(request.groupby, str):
            names = as_names(request.groupby)
            request = replace(request, groupby=combined_name(names) or None, combined=tuple(names) * (len(names) > 1))
        if named := named_contrasts(request.contrast):
            request = replace(request, contrast=None, named=named)
        if request.spline is not None:
            return replace(request, joint=True)
        if request.groupby is not None and isinstance(request.reference, str) and request.reference == _REST:
            # All the rows are looked at, so that a mask cannot change what the word means.
            is_level = not request.combined and _REST in factorize(series(arguments["adata"], request.groupby))[1]
            return request if is_level else replace(request, reference=Against.REST)
        return request

    @property
    def groupby_keys(self) -> list[str]:
        """The columns of ``obs`` that ``groupby`` stands for."""
        return list(self.combined) or as_names(self.groupby)

    @property
    def names_method(self) -> bool:
        return self.method not in (None, AUTO)

    @property
    def against_rest(self) -> bool:
        return self.reference is Against.REST

    @property
    def batch_keys(self) -> list[str]:
        return as_names(self.batch_key)

    @property
    def subject_keys(self) -> list[str]:
        return as_names(self.subject_key)

    @property
    def factor_columns(self) -> list[str]:
        """The columns that are factors whatever their dtype."""
        tested = self.groupby_keys if self.chooses_levels or self.named or self.combined else []
        others = *self.batch_keys, *self.subject_keys, *forced_columns(self.covariates)
        return [*others, *filter(None, [self.interaction]), *tested]

    @property
    def chooses_levels(self) -> bool:
        return self.reference is not None or self.groups is not None or bool(self.pairwise)

    @property
    def hidden_factors(self) -> int | str | None:
        """The hidden factors to take. Controls alone ask for as many as the data show."""
        return AUTO if self.hidden is None and self.controls is not None else self.hidden

    @property
    def n_hidden(self) -> int | None:
        """Their number, if the user has fixed it."""
        return None if self.hidden is None or isinstance(self.hidden, str) else int(self.hidden)

    def choose_method(self) -> Method:
        """Settle the method, and refuse what it would ignore or lacks."""
        check_number("min_count", self.min_count, allow_zero=True)
        self._check_levels()
        if not self.names_method:
            method = DEFAULT_FOR_SUBJECTS if self.subject_keys else DEFAULT
        else:
            check_option(option("method"), self.method, [AUTO, *METHODS])
            method = METHODS[str(self.method)]
        named, n_batch_keys = option("method", method.name), len(self.batch_keys)
        if self.subject_keys and method.subjects == "none":
            raise ValueError(
                f"{named} would ignore the subjects of {option('subject_key')}. Use {METHODS_FOR_SUBJECTS}."
            )
        if len(self.subject_keys) > 1 and method.subjects == "one":
            raise ValueError(f"{named} takes one {option('subject_key')}. Leave out the others, or the method.")
        if not (isinstance(self.hidden, str) and self.hidden == AUTO):
            check_factor_count("hidden", self.hidden, f'"{AUTO}"')
        if self.size_factors is not None and self.controls is not None and not self.hidden_factors:
            raise ValueError(
                f"{option('size_factors')} and {option('controls')} each say how to normalise. Leave one out. Together "
                f"they serve only with hidden factors, which the controls then place."
            )
        if method.correction and self.hidden_factors:
            raise ValueError(
                f"{named} corrects for recorded batches only. Leave out the method, or {option('hidden')} and "
                f"{option('controls')}."
            )
        if method.correction and not n_batch_keys:
            raise ValueError(f"{named} corrects for batches, so it needs {option('batch_key')}. Or leave it out.")
        if method.correction == "combat" and n_batch_keys > 1:
            raise ValueError(
                f"{named} uses ComBat, which takes one batch variable. Combine {listing(self.batch_keys)} into one "
                f"column, or use {option('method', DEFAULT.name)}."
            )
        self._check_question(method)
        check_options(method, moderate=self.moderate, equal_var=self.equal_var, weights=self.weights)
        return method

    def _check_levels(self) -> None:
        """Refuse ways to say what is compared that do not go together."""
        for name in ("pairwise", "joint"):
            if not isinstance(value := getattr(self, name), bool | np.bool_ | int | None):
                raise TypeError(
                    f"`{name}` must be True or False, not {value!r:.60}. To choose the comparisons, write them out, as "
                    "in `contrast={'my name': 'B - A'}`."
                )
        if self.named and self.groupby is None:
            raise ValueError(
                f"The contrast {self.named[0].title!r} is a sum of levels, so it needs {option('groupby')}: the column "
                "that has them, or several."
            )
        if self.named and (self.chooses_levels or self.spline is not None):
            raise ValueError(
                f"The sums of {option('contrast')} say all that is compared. Leave out {option('reference')}, "
                f"{option('groups')}, {option('pairwise')} and {option('spline')}."
            )
        if self.combined and self.spline is not None:
            raise ValueError(
                f"{option('spline')} runs along one column. For a curve in each level of another, name that in "
                f"{option('interaction')}."
            )
        others = (*formula_columns(self.covariates), self.interaction) if self.combined else ()
        if twice := [name for name in self.combined if name in others]:
            raise ValueError(
                f"Each combination of {listing(self.combined)} has its own mean, so {listing(twice)} is in the model "
                f"already. Take it out of {option('covariates')} and {option('interaction')}."
            )

    def _check_question(self, method: Method) -> None:
        named, f_test = option("method", method.name), option("joint" if self.spline is None else "spline")
        if self.spline is not None:
            self._check_spline()
        if self.joint and not method.joint:
            raise ValueError(f"{named} has no joint test. Leave out {f_test}, or the method.")
        if self.against_rest and (self.joint or self.pairwise):
            raise ValueError(
                f"{option('reference', _REST)} tests each level against all the others, so it does not go with "
                f"{option('joint' if self.joint else 'pairwise')}. Leave one out."
            )
        if not check_number("min_lfc", self.min_lfc, allow_zero=True):
            return
        if self.joint:
            raise ValueError(f"{f_test} gives an F-test, which has no effect for {option('min_lfc')}. Leave one out.")
        if not method.tests_effect:
            raise ValueError(f"{named} tests ranks, and not a size. Leave out {option('min_lfc')}, or the method.")

    def _check_spline(self) -> None:
        if isinstance(self.spline, bool) or not isinstance(self.spline, int | np.integer) or self.spline < 2:
            raise ValueError(
                f"{option('spline')} must be the curve's degrees of freedom, a whole number from 2, and not "
                f"{self.spline!r:.60}. Try 3, or leave it out for a straight line."
            )
        if self.groupby is None:
            raise ValueError(f"{option('spline')} needs {option('groupby')}, the column of times or doses.")
        if self.chooses_levels:
            raise ValueError(
                f"{option('spline')} tests one curve along {self.groupby!r}, which has no levels to compare. Leave "
                f"out {option('reference')}, {option('groups')} and {option('pairwise')}, or the spline."
            )

    def params(self) -> dict[str, Any]:
        """Give the arguments in a form that h5ad and zarr keep."""
        keys = {name: getattr(self, name) for name in ("batch_key", "subject_key")}
        return {
            "groupby": self.groupby,
            "combined": list(self.combined),
            "pairwise": bool(self.pairwise),
            "joint": bool(self.joint),
            "against_rest": self.against_rest,
            "interaction": self.interaction,
            "spline": None if self.spline is None else int(self.spline),
            "min_lfc": float(self.min_lfc),
            "covariates": as_stored(self.covariates),
            "hidden": self.hidden_factors,
            "weights": self.weights,
            "size_factors": self.size_factors,
            "min_count": self.min_count,
            **{name: key if key is None or isinstance(key, str) else as_names(key) for name, key in keys.items()},
        }


def check_factor_count(argument: str, value: object, automatic: str) -> None:
    if value is not None and (isinstance(value, bool) or not isinstance(value, int | np.integer) or value < 0):
        raise ValueError(f"{option(argument)} must be {automatic} or a whole number of factors, not {value!r:.60}.")


def check_options(method: Method, *, moderate: object, equal_var: object, weights: object) -> None:
    named = option("method", method.name)
    for name, value in (("moderate", moderate), ("equal_var", equal_var)):
        if value is not None and not isinstance(value, bool | np.bool_ | int):
            raise TypeError(f"{option(name)} must be True, False or None, not {value!r:.60}.")
    if weights is not None and method.weights == "none":
        fault = "tests adjusted values, whose Σ knows nothing of" if method.correction else "cannot use"
        raise ValueError(f"{named} {fault} {option('weights')}. Use {_METHODS_FOR_WEIGHTS}.")
    if moderate and method.moderate == "never":
        raise ValueError(f"{named} cannot share variances across genes. Leave out {option('moderate')}, or the method.")
    if equal_var is not None and not equal_var and not method.group_variances:
        fault = "is run as published, with" if method.peer_reviewed else "assumes"
        raise ValueError(
            f"{named} {fault} one variance for all groups. Leave out {option('equal_var', False)}, "
            f"or use {option('method', DEFAULT.name)}."
        )
