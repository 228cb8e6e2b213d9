"""The one model: any blocks under any law, with its filter, its smoother and its simulator."""
