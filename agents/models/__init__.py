"""For each model that needs them, `TUNED`: by algorithm, the settings that suit it better."""
