"""The watched places: what can be seen there, their warnings, forecasts and notifications."""
