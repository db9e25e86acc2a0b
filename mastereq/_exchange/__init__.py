"""Other people's formats: SBML and data tables."""
