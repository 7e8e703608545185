"""What a control file may hold that would change the answer, and what only steers PEST's own solvers."""

import warnings

from torchlis.conventions.arguments import listed
from torchlis.pest.control import ControlFile

_INEQUALITIES = "l_", "less", "g_", "greater", "<@", ">@"  # how the names of such groups start
_REFUSED = {
    "obscov": "a covariance of the observations",
    "observation_covariance": "a covariance of the observations",
    "obscov_filename": "a covariance of the observations",
    "tie_by_group": "tying parameters by group",
    "ies_phi_factor_file": "rescaling the weights",
    "ies_weight_ensemble": "an ensemble of weights",
    "ies_weights_ensemble": "an ensemble of weights",
    "ies_weights_en": "an ensemble of weights",
    "enforce_tied_bounds": "keeping tied parameters within bounds of their own",
}
COVARIANCE = "parcov", "parameter_covariance", "parcov_filename"
_USED = {*COVARIANCE, "par_sigma_range", "additional_ins_delimiters", "pestmode", "rstfle", "npar", "nobs", "ntplfle"}
_READ = {"control data", "parameter data", "observation data", "observation groups", "model command line"}
_READ |= {"model input/output", "model input", "model output", "prior information", "parameter groups"}


def refuse_unsupported(control: ControlFile) -> None:
    """Raise for the first such thing, by its name."""
    options, data = control.options, control.observations
    mode = options["pestmode"].text.lower() if "pestmode" in options else "estimation"
    if not mode.startswith(("est", "reg")):
        raise control.error(options["pestmode"], f"the mode {mode!r} is not supported. Set it to estimation")
    for key, what in _REFUSED.items():
        if key in options and options[key].text.lower() not in ("", "false", "f", "0"):
            raise control.error(options[key], f"{key} asks for {what}, which is not supported. Remove it")
    for line in control.sections.get("observation groups", []):
        if line.words[1:] and not line.words[-1].replace(".", "").replace("-", "").replace("e", "").isdigit():
            raise control.error(
                line, f"the covariance matrix of the group {line.words[0]!r} is not supported. Use weights"
            )
    weighed = data[data.weight > 0]
    kinds = {
        "an inequality observation": weighed.obgnme.astype(str).str.lower().str.startswith(_INEQUALITIES),
        "a regularisation observation": weighed.obgnme.astype(str).str.lower().str.startswith("regul")
        & mode.startswith("reg"),
    }
    for column in {"less_than", "greater_than"} & set(data):
        kinds["an inequality observation"] |= weighed[column].notna()
    for kind, marked in kinds.items():
        for name, group in weighed[marked][["obsnme", "obgnme"]].to_numpy()[:1]:
            raise ValueError(
                f"{control.place('observation data', name)}: {name!r}, of the group {group!r}, is {kind}, which is not "
                "supported. Give it a weight of 0, or move it to an ordinary group."
            )
    if not _has_no_weight(control):
        raise control.error(
            control.sections["prior information"][0],
            "prior information is not supported. Remove the section, and state it in the bounds or in parcov",
        )


def _has_no_weight(control: ControlFile) -> bool:
    rows = control.rows("prior information")
    ends = [
        row for row, after in zip(rows, [*rows[1:], None], strict=False) if not (after and after.text.startswith("&"))
    ]
    return all(
        set("".join(row.text.replace(",", " ").split()[-2:-1]).lower().partition("e")[0]) <= set("0.") for row in ends
    )


def list_ignored(control: ControlFile) -> None:
    """Say once what is passed over."""
    ignored = [key for key in control.options if key not in _USED]
    ignored += [f"* {title}" for title in control.sections if title not in _READ]
    if ignored:
        ensembles = [key for key in ignored if key in ("ies_par_en", "ies_parameter_ensemble")]
        prior = f" So the ensemble of {listed(ensembles)} is not the prior." if ensembles else ""
        warnings.warn(
            f"{control.path}: these settings steer PEST's own solvers, and are passed over: "
            f"{', '.join(ignored)}.{prior}",
            stacklevel=4,
        )
