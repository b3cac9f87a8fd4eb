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

// A field's values for many frames: an array, or a list of strings or of complex arrays.
// Made and destroyed with the GIL held; `value` needs no GIL.
class Column {
public:
    Column(const py::handle& name, const py::handle& values, size_t rows)
        : key(pmt::intern(name.cast<std::string>())) {
        if (py::len(values) != rows)
            throw py::value_error("the columns differ in length");
        if (!py::isinstance<py::list>(values)) {
            d_kind = values.cast<py::array>().dtype().kind();
            d_numbers = values.cast<Dense<double>>();
            d_width = rows ? d_numbers.size() / rows : 0;
            return;
        }
        for (const py::handle& item : values) {
            if (py::isinstance<py::str>(item))
                d_words.push_back(item.cast<std::string>());
            else
                d_vectors.push_back(item.cast<Dense<std::complex<double>>>());
        }
    }

    //! PMTs cost allocations, and many fields are steady.
    bool repeats(size_t row) const {
        if (row == 0 || !d_vectors.empty())
            return false;
        if (!d_words.empty())
            return d_words.at(row) == d_words[row - 1];
        return std::equal(numbers(row), numbers(row + 1), numbers(row - 1));
    }

    pmt::pmt_t value(size_t row) const {
        if (!d_words.empty())
            return pmt::intern(d_words.at(row));
        if (!d_vectors.empty())
            return pmt::init_c64vector(d_vectors.at(row).size(), d_vectors[row].data());
        if (d_numbers.ndim() > 1)
            return pmt::init_f64vector(d_width, numbers(row));
        if (d_kind == 'b')
            return pmt::from_bool(*numbers(row) != 0.0);
        if (d_kind == 'i')
            return pmt::from_long(static_cast<long>(*numbers(row)));
        return pmt::from_double(*numbers(row));
    }

    pmt::pmt_t key;

private:
    const double* numbers(size_t row) const { return d_numbers.data() + row * d_width; }

    char d_kind = 0;
    size_t d_width = 0;
    Dense<double> d_numbers;
    std::vector<std::string> d_words;
    std::vector<Dense<std::complex<double>>> d_vectors;
};

std::vector<Column> to_columns(const py::dict& fields, size_t rows) {
    std::vector<Column> columns;
    for (const auto& [name, values] : fields)
        columns.emplace_back(name, values, rows);
    return columns;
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

    //! Tags `offsets` on one output, with each field's name as the key.
    void add_tags(int port, const std::vector<uint64_t>& offsets, const py::dict& fields) const {
        const std::vector<Column> columns = to_columns(fields, offsets.size());
        const gr::block_sptr self = block();
        const gr::block_detail_sptr detail = self->detail();
        if (port < 0 || port >= detail->noutputs())
            throw py::value_error("no such output port");
        py::gil_scoped_release unlocked;
        std::vector<gr::tag_t> tags(columns.size());
        for (size_t k = 0; k < columns.size(); k++) {
            tags[k].key = columns[k].key;
            tags[k].srcid = self->alias_pmt();
        }
        for (size_t row = 0; row < offsets.size(); row++)
            for (size_t k = 0; k < columns.size(); k++) {
                tags[k].offset = offsets[row];
                if (!columns[k].repeats(row))
                    tags[k].value = columns[k].value(row);
                detail->add_item_tag(port, tags[k]);
            }
    }

    //! Sends each row of the fields as one dictionary.
    void publish(const std::string& port, size_t rows, const py::dict& fields) const {
        const gr::block_sptr self = block();
        const pmt::pmt_t name = pmt::intern(port);
        if (!pmt::is_pair(self->message_subscribers(name)))
            return;
        const std::vector<Column> columns = to_columns(fields, rows);
        py::gil_scoped_release unlocked;
        std::vector<pmt::pmt_t> items(columns.size());
        for (size_t row = 0; row < rows; row++) {
            pmt::pmt_t record = pmt::make_dict();
            for (size_t k = columns.size(); k-- > 0;) {
                if (!columns[k].repeats(row))
                    items[k] = pmt::cons(columns[k].key, columns[k].value(row));
                record = pmt::dcons(items[k], record);
            }
            self->message_port_pub(name, record);
        }
    }

private:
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
