"""The settings that a search varies. `Space` holds those of one method or baseline."""
