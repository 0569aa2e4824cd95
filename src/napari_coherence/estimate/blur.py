import numpy as np
def given_blur(scan):
    v=(np.array(scan.blur or (0,)*len(scan.shape))/2.355)**2
    return tuple(np.sqrt(v-v.min()).tolist())
