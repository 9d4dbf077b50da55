"""From declarations to a plan and its generated code."""
