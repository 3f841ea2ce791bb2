"""Making a problem's network, trying it out, and calling it for outputs and losses."""
