"""The public classes of model. All but `PiecewiseRate` only say which blocks and which law they have."""
