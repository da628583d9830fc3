import gains


def law(x):
    return -gains.GAIN * x[1:]
