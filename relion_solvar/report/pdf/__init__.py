"""logfile.pdf and its pages."""

import logging

logging.getLogger("matplotlib.font_manager").setLevel(logging.ERROR)  # announces its cache on stderr
