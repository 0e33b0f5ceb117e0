"""Whether a run can be trusted, and what to do with chains that disagree."""
