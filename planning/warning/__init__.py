"""Early warning: cohorts and months whose events run above those of like units."""
