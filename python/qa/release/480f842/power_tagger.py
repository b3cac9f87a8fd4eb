import numpy as np
from gnuradio import blocks, gr
from gnuradio.mmsync.blocks.stream import StreamBlock


class power_tagger(StreamBlock):
    """Tags the start of each 100 samples with their mean power."""

    def __init__(self, chains):
        super().__init__("power_tagger", chains)

    def _reset(self):
        super()._reset()
        self._next = 0

    def _advance(self, tags):
        starts = np.arange(self._next, self._history.end - 99, 100)
        if len(starts):
            power = np.mean(abs(self._history.frames(starts, 100)) ** 2, axis=(1, 2))
            self._tag(starts.tolist(), {"power": power})
            self._next = int(starts[-1]) + 100
        return self._next


top, sink = gr.top_block(), blocks.vector_sink_c()
top.connect(blocks.vector_source_c([2] * 250), power_tagger(1), sink)
top.run()
assert [tag.offset for tag in sink.tags()] == [0, 100] and len(sink.data()) == 250
