"""The named optimizers. Each only picks an estimator and a rule."""
