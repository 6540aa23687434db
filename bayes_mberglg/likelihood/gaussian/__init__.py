"""The normal distribution of all the effects that arises when each row's likelihood is normal."""
