"""What collocation and shooting share: options, the budget, and the pipeline of attempts.

The steps:      pipeline (start here), trial, options, budget
Its start:      guesses, changed_guesses
After a run:    settling, rescaling, optimality, covariance
"""
