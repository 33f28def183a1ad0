"""What to do and when: policies and the schedule."""
