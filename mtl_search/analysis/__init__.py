"""What is worked out from a study or a record: results, plans and status. `report` shows them."""
