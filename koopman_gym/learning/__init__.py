"""Learning from a plant: experiments, lifted controllers, and the gap during training."""
