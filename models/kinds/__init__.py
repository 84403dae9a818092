"""The model kinds, one subpackage each. `models.registry` names them."""
