"""The resamplers, with both grids given by their pixel sizes."""

from relion_solvar.fourier.resampling import on_grid


def resample_map(volume, pixel_size, box, new_pixel_size):
    return on_grid(volume, pixel_size, box, box * new_pixel_size, is_mask=False)


def resample_mask(mask, pixel_size, box, new_pixel_size):
    return on_grid(mask, pixel_size, box, box * new_pixel_size, is_mask=True)
