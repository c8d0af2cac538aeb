"""All that is particular to the Lyman-α forest. Generic code reaches it through `orchestrator.field`."""

PARTS = {
    "keys": "orchestrator.lya.keys:SpectrumKeys",
    "units": "orchestrator.lya.units",
    "spectra": "orchestrator.lya.spectra",
    "functions": "orchestrator.lya.contaminants:FUNCTIONS",
    "kinds": "orchestrator.lya.kinds:KINDS",
    "check_default_analysis": "orchestrator.lya.forest:check_default_analysis",
    "labels": "orchestrator.lya.labels:flux_power_labels",
    "measured": "orchestrator.lya.labels:MEASURED",
    "commands": "orchestrator.lya.commands:COMMANDS",
}
