"""From a problem's data sets to batches on the device, in an order that a paused run can take up again."""
