// SPDX-License-Identifier: GPL-3.0-or-later
// gnuradio.mmsync._scheduler: what a Python block needs from GNU Radio's runtime and cannot get
// through its bindings (the end of the input), or only slowly (tags and messages in bulk).
// Blocks are found by name, so no GNU Radio type passes through pybind11.
#include <gnuradio/block.h>
#include <gnuradio/block_detail.h>
#include <gnuradio/block_registry.h>
#include <gnuradio/buffer.h>
#include <gnuradio/buffer_reader.h>

#include <pybind11/complex.h>
#include <pybind11/numpy.h>
#include <pybind11/pybind11.h>
#include <pybind11/stl.h>

namespace py = pybind11;

namespace {

template <class T>
using Dense = py::array_t<T, py::array::c_style | py::array::forcecast>;

// One PMT for each row of an array, or for each item of a list of strings or complex arrays.
std::vector<pmt::pmt_t> to_pmts(const py::handle& column) {
    std::vector<pmt::pmt_t> values;
    if (py::isinstance<py::list>(column)) {
        for (const py::handle& item : column) {
            if (py::isinstance<py::str>(item)) {
                values.push_back(pmt::intern(item.cast<std::string>()));
            } else {
                const auto row = item.cast<Dense<std::complex<double>>>();
                values.push_back(pmt::init_c64vector(row.size(), row.data()));
            }
        }
        return values;
    }
    const char kind = column.cast<py::array>().dtype().kind();
    const auto numbers = column.cast<Dense<double>>();
    const size_t rows = numbers.shape(0), width = rows ? numbers.size() / rows : 0;
    for (size_t k = 0; k < rows; k++) {
        const double* row = numbers.data() + k * width;
        if (numbers.ndim() > 1)
            values.push_back(pmt::init_f64vector(width, row));
        else if (kind == 'b')
            values.push_back(pmt::from_bool(*row != 0.0));
        else if (kind == 'i')
            values.push_back(pmt::from_long(static_cast<long>(*row)));
        else
            values.push_back(pmt::from_double(*row));
    }
    return values;
}

class BlockHandle {
public:
    explicit BlockHandle(const std::string& symbol_name)
        : d_block(std::dynamic_pointer_cast<gr::block>(
              global_block_registry.block_lookup(pmt::intern(symbol_name)))) {}

    long owners() const { return d_block.use_count(); }

    //! Whether some input has finished with no more than `held` items left unconsumed.
    bool input_ended(int held) const {
        const gr::block_detail_sptr detail = block()->detail();
        for (int port = 0; port < detail->ninputs(); port++) {
            const gr::buffer_reader_sptr reader = detail->input(port);
            const gr::thread::scoped_lock lock(*reader->mutex());
            if (reader->done() && reader->items_available() <= held)
                return true;
        }
        return false;
    }

    //! The longest queue among the running blocks that handle this port's messages.
    size_t backlog(const std::string& port) const {
        size_t longest = 0;
        for (pmt::pmt_t list = block()->message_subscribers(pmt::intern(port)); pmt::is_pair(list);
             list = pmt::cdr(list)) {
            const pmt::pmt_t name = pmt::caar(list), queue = pmt::cdar(list);
            const auto reader =
                std::dynamic_pointer_cast<gr::block>(global_block_registry.block_lookup(name));
            const bool running =
                reader && reader->detail() && !reader->detail()->done() && !reader->finished();
            if (running && !reader->empty_handled_p(queue))
                longest = std::max(longest, reader->nmsgs(queue));
        }
        return longest;
    }

    //! Tags `offsets` on one output, with each column's name as the key.
    void add_tags(int port, const std::vector<uint64_t>& offsets, const py::dict& columns) const {
        const Table table(columns, offsets.size());
        const gr::block_sptr self = block();
        const gr::block_detail_sptr detail = self->detail();
        if (port < 0 || port >= detail->noutputs())
            throw py::value_error("no such output port");
        py::gil_scoped_release unlocked;
        gr::tag_t tag;
        tag.srcid = self->alias_pmt();
        for (size_t row = 0; row < offsets.size(); row++)
            for (size_t k = 0; k < table.keys.size(); k++) {
                tag.offset = offsets[row];
                tag.key = table.keys[k];
                tag.value = table.values[k][row];
                detail->add_item_tag(port, tag);
            }
    }

    //! Sends each row of the columns as one dictionary.
    void publish(const std::string& port, size_t rows, const py::dict& columns) const {
        const gr::block_sptr self = block();
        const pmt::pmt_t name = pmt::intern(port);
        if (!pmt::is_pair(self->message_subscribers(name)))
            return;
        const Table table(columns, rows);
        py::gil_scoped_release unlocked;
        for (size_t row = 0; row < rows; row++) {
            pmt::pmt_t record = pmt::make_dict();
            for (size_t k = table.keys.size(); k-- > 0;)
                record = pmt::acons(table.keys[k], table.values[k][row], record);
            self->message_port_pub(name, record);
        }
    }

private:
    struct Table {
        Table(const py::dict& columns, size_t rows) {
            for (const auto& [key, column] : columns) {
                keys.push_back(pmt::intern(key.cast<std::string>()));
                values.push_back(to_pmts(column));
                if (values.back().size() != rows)
                    throw py::value_error("the columns differ in length");
            }
        }
        std::vector<pmt::pmt_t> keys;
        std::vector<std::vector<pmt::pmt_t>> values;
    };

    gr::block_sptr block() const { return gr::block_sptr(d_block); }

    std::weak_ptr<gr::block> d_block;
};

} // namespace

PYBIND11_MODULE(_scheduler, m) {
    py::class_<BlockHandle>(m, "BlockHandle", py::module_local())
        .def(py::init<const std::string&>())
        .def("owners", &BlockHandle::owners)
        .def("input_ended", &BlockHandle::input_ended)
        .def("backlog", &BlockHandle::backlog)
        .def("add_tags", &BlockHandle::add_tags)
        .def("publish", &BlockHandle::publish);
}
