"""Private. The posterior without each unit, from the draws of the one fit."""
