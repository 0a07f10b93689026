"""What a person does from the page or the command line: writing, and acknowledging alarms."""
