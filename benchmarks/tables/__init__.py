"""What `python -m benchmarks` measures: one module for each part of the pages. The longest trials come first."""

from benchmarks.tables import (
    ablation,
    evidence,
    fields,
    machine,
    many,
    modes,
    noise,
    overview,
    pest,
    small,
    speed,
    variograms,
    verdicts,
    waves,
)

TABLES = {
    "machine": machine.TABLE,
    "pest": pest.TABLE,
    "exact": speed.EXACT,
    "own": speed.OWN,
    "outputs": speed.OUTPUTS,
    "many": many.TABLE,
    "ablation": ablation.TABLE,
    "blur": fields.BLUR,
    "fields": fields.TABLE,
    "more": fields.MORE,
    "small": small.TABLE,
    "overview": overview.TABLE,
    "noise": noise.TABLE,
    "waves": waves.TABLE,
    "variograms": variograms.TABLE,
    "evidence": evidence.TABLE,
    "modes": modes.TABLE,
    "verdicts": verdicts.TABLE,
}
