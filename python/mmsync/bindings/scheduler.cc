// SPDX-License-Identifier: GPL-3.0-or-later
// gnuradio.mmsync._scheduler: what a Python block needs from GNU Radio's runtime and cannot get
// through its bindings (its neighbours, and the end of the input), or only slowly (tags and
// messages in bulk). Blocks are found by name, so no GNU Radio type passes through pybind11.
#include <gnuradio/block.h>
#include <gnuradio/block_detail.h>
#include <gnuradio/block_registry.h>
#include <gnuradio/buffer.h>
#include <gnuradio/buffer_reader.h>

#include <boost/thread/thread.hpp>
#include <pybind11/complex.h>
#include <pybind11/numpy.h>
#include <pybind11/pybind11.h>
#include <pybind11/stl.h>

#include <mutex>

namespace py = pybind11;

namespace {

template <class T>
using Dense = py::array_t<T, py::array::c_style | py::array::forcecast>;

// A field's values for many frames: an array, or a list of strings, of tuples of strings, or of
// complex arrays. Made and destroyed with the GIL held; `value` needs no GIL.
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
            else if (py::isinstance<py::tuple>(item))
                d_word_lists.push_back(item.cast<std::vector<std::string>>());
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
        if (!d_word_lists.empty())
            return d_word_lists.at(row) == d_word_lists[row - 1];
        return std::equal(numbers(row), numbers(row + 1), numbers(row - 1));
    }

    pmt::pmt_t value(size_t row) const {
        if (!d_words.empty())
            return pmt::intern(d_words.at(row));
        if (!d_word_lists.empty()) {
            const std::vector<std::string>& words = d_word_lists.at(row);
            const pmt::pmt_t symbols = pmt::make_vector(words.size(), pmt::PMT_NIL);
            for (size_t k = 0; k < words.size(); k++)
                pmt::vector_set(symbols, k, pmt::intern(words[k]));
            return symbols;
        }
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
    std::vector<std::vector<std::string>> d_word_lists;
    std::vector<Dense<std::complex<double>>> d_vectors;
};

std::vector<Column> to_columns(const py::dict& fields, size_t rows) {
    std::vector<Column> columns;
    for (const auto& [name, values] : fields)
        columns.emplace_back(name, values, rows);
    return columns;
}

// GNU Radio lets only its scheduler, and classes derived from a block, call the handlers.
struct Dispatcher : gr::basic_block {
    static void dispatch(gr::basic_block& block, const pmt::pmt_t& port,
                         const pmt::pmt_t& message) {
        (block.*&Dispatcher::dispatch_msg)(port, message);
    }
};

// The ports on which messages wait for a handler, without the scheduler's own.
std::vector<pmt::pmt_t> handled_ports(const gr::block_sptr& block) {
    static const pmt::pmt_t system = pmt::intern("system");
    std::vector<pmt::pmt_t> found;
    const pmt::pmt_t ports = block->message_ports_in();
    for (size_t k = 0; k < pmt::length(ports); k++)
        if (const pmt::pmt_t port = pmt::vector_ref(ports, k);
            port != system && !block->empty_handled_p(port))
            found.push_back(port);
    return found;
}

// As `to_python` in blocks/tags.py, for the types that records hold; None for any other.
py::object to_python(const pmt::pmt_t& value) {
    if (pmt::is_integer(value))
        return py::int_(pmt::to_long(value));
    if (pmt::is_real(value))
        return py::float_(pmt::to_double(value));
    if (pmt::is_bool(value))
        return py::bool_(pmt::to_bool(value));
    if (pmt::is_symbol(value))
        return py::str(pmt::symbol_to_string(value));
    if (pmt::is_f64vector(value))
        return py::cast(pmt::f64vector_elements(value));
    if (pmt::is_c64vector(value))
        return py::cast(pmt::c64vector_elements(value));
    if (!pmt::is_vector(value))
        return py::none();
    py::list items;
    for (size_t k = 0; k < pmt::length(value); k++)
        items.append(to_python(pmt::vector_ref(value, k)));
    return items;
}

template <class Visit>
void for_each_field(pmt::pmt_t message, Visit visit) {
    for (; pmt::is_pair(message); message = pmt::cdr(message))
        if (const pmt::pmt_t item = pmt::car(message);
            pmt::is_pair(item) && pmt::is_symbol(pmt::car(item)))
            visit(pmt::car(item), pmt::cdr(item));
}

// Takes a port's messages without the GIL: it counts them and their flags, and keeps
// evenly spaced ones and the newest.
class Inbox {
public:
    explicit Inbox(size_t kept) : d_kept(kept) {}

    void put(const pmt::pmt_t& message) {
        static const pmt::pmt_t flags = pmt::intern("flags");
        const std::lock_guard<std::mutex> lock(d_mutex);
        std::vector<pmt::pmt_t>& kept = d_held.kept;
        if (d_held.count > 0 && (d_held.count - 1) % d_held.stride)
            kept.pop_back(); // it was there only as the newest
        if (kept.size() >= d_kept) {
            for (size_t k = 0; k < kept.size(); k += 2)
                kept[k / 2] = kept[k];
            kept.resize((kept.size() + 1) / 2);
            d_held.stride *= 2;
        }
        kept.push_back(message);
        d_held.count++;
        for_each_field(message, [&](const pmt::pmt_t& key, const pmt::pmt_t& words) {
            for (size_t k = 0; key == flags && pmt::is_vector(words) && k < pmt::length(words); k++)
                d_held.flags[pmt::write_string(pmt::vector_ref(words, k))]++;
        });
    }

    //! What has come since the last call.
    py::tuple take() {
        Held held;
        {
            const std::lock_guard<std::mutex> lock(d_mutex);
            std::swap(held, d_held);
        }
        py::list records;
        for (const pmt::pmt_t& message : held.kept) {
            py::dict fields;
            for_each_field(message, [&](const pmt::pmt_t& key, const pmt::pmt_t& value) {
                fields[to_python(key)] = to_python(value);
            });
            records.append(fields);
        }
        return py::make_tuple(held.count, held.flags, records);
    }

private:
    struct Held {
        size_t count = 0, stride = 1;
        std::map<std::string, size_t> flags;
        std::vector<pmt::pmt_t> kept;
    };

    const size_t d_kept;
    std::mutex d_mutex;
    Held d_held;
};

class BlockHandle {
public:
    explicit BlockHandle(const std::string& symbol_name)
        : d_block(std::dynamic_pointer_cast<gr::block>(
              global_block_registry.block_lookup(pmt::intern(symbol_name)))) {}

    explicit BlockHandle(const gr::block_sptr& block) : d_block(block) {}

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

    std::string name() const { return block()->name(); }
    std::string symbol_name() const { return block()->symbol_name(); }
    std::string alias() const { return block()->alias(); }
    int outputs() const { return block()->detail()->noutputs(); }
    double relative_rate() const { return block()->relative_rate(); }

    //! Whether the block's own code, not the scheduler, decides which tags leave it.
    bool handles_tags() const {
        const gr::block_sptr self = block();
        const auto policy = self->tag_propagation_policy();
        return policy == gr::block::TPP_DONT || policy == gr::block::TPP_CUSTOM ||
               std::string(typeid(*self).name()).find("block_gateway") != std::string::npos;
    }

    //! The block and the output port that feed each input.
    std::vector<std::pair<BlockHandle, int>> writers() const {
        const gr::block_detail_sptr detail = block()->detail();
        std::vector<std::pair<BlockHandle, int>> found;
        for (int port = 0; port < detail->ninputs(); port++) {
            const gr::buffer_sptr buffer = detail->input(port)->buffer();
            const gr::block_sptr writer = buffer->link();
            int output = 0;
            while (writer->detail()->output(output) != buffer)
                output++;
            found.emplace_back(BlockHandle(writer), output);
        }
        return found;
    }

    //! A copy of the complex samples that wait on an input.
    Dense<gr_complex> unread(int port) const {
        const gr::buffer_reader_sptr reader = block()->detail()->input(port);
        gr::thread::scoped_lock lock(*reader->mutex());
        const int count = reader->items_available();
        lock.unlock();
        return Dense<gr_complex>(count, static_cast<const gr_complex*>(reader->read_pointer()));
    }

    //! Whether the block has come to its end by itself, as opposed to running or being stopped.
    bool done() const {
        const gr::block_sptr self = block();
        return self->detail() && (self->detail()->done() || self->finished());
    }

    //! The blocks that this one sends messages to.
    std::vector<BlockHandle> readers() const {
        const gr::block_sptr self = block();
        std::vector<BlockHandle> found;
        const pmt::pmt_t ports = self->message_ports_out();
        for (size_t k = 0; k < pmt::length(ports); k++)
            for (pmt::pmt_t list = self->message_subscribers(pmt::vector_ref(ports, k));
                 pmt::is_pair(list); list = pmt::cdr(list))
                found.emplace_back(pmt::symbol_to_string(pmt::caar(list)));
        return found;
    }

    //! Messages that wait for one of this block's handlers.
    size_t queued() const {
        const gr::block_sptr self = block();
        size_t count = 0;
        for (const pmt::pmt_t& port : handled_ports(self))
            count += self->nmsgs(port);
        return count;
    }

    //! Runs the handlers on those messages. The block's own thread must have ended.
    void dispatch_queued() const {
        const gr::block_sptr self = block();
        py::gil_scoped_release unlocked;
        for (const pmt::pmt_t& port : handled_ports(self))
            while (const pmt::pmt_t message = self->delete_head_nowait(port))
                Dispatcher::dispatch(*self, port, message);
    }

    //! Becomes the handler of a message port.
    std::shared_ptr<Inbox> inbox(const std::string& port, size_t kept) const {
        const auto inbox = std::make_shared<Inbox>(kept);
        gr::basic_block& self = *block();
        self.set_msg_handler(pmt::intern(port),
                             [inbox](const pmt::pmt_t& message) { inbox->put(message); });
        return inbox;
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
    m.def("stop_requested", [] { return boost::this_thread::interruption_requested(); });
    py::class_<Inbox, std::shared_ptr<Inbox>>(m, "Inbox", py::module_local())
        .def("take", &Inbox::take);
    py::class_<BlockHandle>(m, "BlockHandle", py::module_local())
        .def(py::init<const std::string&>())
        .def("owners", &BlockHandle::owners)
        .def("input_ended", &BlockHandle::input_ended)
        .def("name", &BlockHandle::name)
        .def("symbol_name", &BlockHandle::symbol_name)
        .def("outputs", &BlockHandle::outputs)
        .def("alias", &BlockHandle::alias)
        .def("relative_rate", &BlockHandle::relative_rate)
        .def("handles_tags", &BlockHandle::handles_tags)
        .def("writers", &BlockHandle::writers)
        .def("unread", &BlockHandle::unread)
        .def("done", &BlockHandle::done)
        .def("readers", &BlockHandle::readers)
        .def("queued", &BlockHandle::queued)
        .def("dispatch_queued", &BlockHandle::dispatch_queued)
        .def("inbox", &BlockHandle::inbox)
        .def("add_tags", &BlockHandle::add_tags)
        .def("publish", &BlockHandle::publish);
}
