"""Position, phase and gains: arrays in, arrays out."""

from nlbpm.former_names import keep_importable

# Programs import the public functions' result types from where a release had them.
keep_importable(
    {
        "nlbpm.beam.beam_gains": "nlbpm.beam.gains.from_beam",
        "nlbpm.beam.coupling_gains": "nlbpm.beam.gains.from_coupling",
        "nlbpm.beam.oscillation": "nlbpm.beam.optics.oscillation",
    }
)
