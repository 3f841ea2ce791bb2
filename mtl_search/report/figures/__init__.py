"""The report's figures, as Plotly's JSON. Each function returns None where the search has nothing for it."""
