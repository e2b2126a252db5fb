"""Phone recognisers and what is computed from their posteriors."""
