"""From a study file to a validated, frozen study."""
