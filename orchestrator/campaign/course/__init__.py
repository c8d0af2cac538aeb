"""Changes of course: what may differ when a campaign resumes, moves or takes over another's simulations."""
