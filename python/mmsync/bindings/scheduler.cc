// SPDX-License-Identifier: GPL-3.0-or-later
// gnuradio.mmsync._scheduler: what a Python block needs from GNU Radio's runtime and cannot get
// through its bindings (its neighbours, and the end of the input), or only slowly (tags and
// messages in bulk). Blocks are found by name, so no GNU Radio type passes through pybind11.
#include "columns.h"
#include "inbox.h"

#include <gnuradio/block.h>
#include <gnuradio/block_detail.h>
#include <gnuradio/block_registry.h>
#include <gnuradio/buffer.h>
#include <gnuradio/buffer_reader.h>
#include <gnuradio/tagged_stream_block.h>

#include <boost/thread/thread.hpp>

#include <atomic>

namespace {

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

// Where a block's thread stands. GNU Radio has no call for that, but it does take a block's
// messages on that thread alone. So a probe is sent, which notes who lets go of it.
class ThreadState {
public:
    //! Call it from a block's start(): no thread takes a message until all blocks have started.
    static std::shared_ptr<ThreadState> of(gr::basic_block& block) {
        const auto state = std::make_shared<ThreadState>();
        const pmt::pmt_t not_done = pmt::cons(pmt::intern("done"), pmt::from_long(0));
        const auto on_release = [not_done, state](pmt::pmt_base*) {
            thread_local std::vector<std::shared_ptr<void>> until_exit;
            until_exit.emplace_back(nullptr, [state](void*) { state->d_phase = Phase::ended; });
            state->d_phase = Phase::running;
        };
        block._post(pmt::intern("system"), pmt::pmt_t(not_done.get(), on_release));
        return state;
    }

    bool running() const { return d_phase == Phase::running; }
    bool ended() const { return d_phase == Phase::ended; }

private:
    enum class Phase { starting, running, ended };
    std::atomic<Phase> d_phase{Phase::starting};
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

    //! The blocks that this one sends messages to, on that port or on any.
    std::vector<BlockHandle> readers(const std::string& port) const {
        const gr::block_sptr self = block();
        std::vector<BlockHandle> found;
        const pmt::pmt_t ports = self->message_ports_out();
        for (size_t k = 0; k < pmt::length(ports); k++)
            if (const pmt::pmt_t name = pmt::vector_ref(ports, k);
                port.empty() || name == pmt::intern(port))
                for (pmt::pmt_t list = self->message_subscribers(name); pmt::is_pair(list);
                     list = pmt::cdr(list))
                    found.emplace_back(pmt::symbol_to_string(pmt::caar(list)));
        return found;
    }

    std::shared_ptr<ThreadState> watch_thread() const { return ThreadState::of(*block()); }

    //! Messages that wait for one of this block's handlers.
    size_t queued() const {
        const gr::block_sptr self = block();
        size_t count = 0;
        for (const pmt::pmt_t& port : handled_ports(self))
            count += self->nmsgs(port);
        return count;
    }

    //! For a block that turns PDUs into a stream: the items that it can write at once. Else 0.
    int longest_packet() const {
        const auto self = std::dynamic_pointer_cast<gr::tagged_stream_block>(block());
        const gr::block_detail_sptr detail = self ? self->detail() : nullptr;
        if (!detail || detail->ninputs() || !detail->noutputs())
            return 0;
        return int(detail->output(0)->bufsize() / 2);
    }

    //! PDUs that wait for such a block, which has no handler, but fetches them as it has room.
    size_t unfetched() const {
        const gr::block_sptr self = block();
        const pmt::pmt_t ports = self->message_ports_in();
        size_t count = 0;
        for (size_t k = 0; k < pmt::length(ports); k++)
            if (const pmt::pmt_t port = pmt::vector_ref(ports, k); port != pmt::intern("system"))
                count += self->nmsgs(port);
        return count;
    }

    //! After a call without room, the scheduler would park it for 250 ms.
    void wake() const {
        if (const gr::block_detail_sptr detail = block()->detail())
            detail->d_tpb.notify_msg();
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
        send(port, rows, fields, [](const pmt::pmt_t& record, size_t) { return record; });
    }

    //! Likewise, as the metadata of a PDU.
    template <class Item>
    void publish_pdus(const std::string& port, const py::dict& fields,
                      const std::vector<py::array_t<Item, py::array::c_style>>& vectors) const {
        send(port, vectors.size(), fields, [&](const pmt::pmt_t& record, size_t row) {
            const auto& items = vectors[row];
            if constexpr (std::is_same_v<Item, float>)
                return pmt::cons(record, pmt::init_f32vector(items.size(), items.data()));
            else
                return pmt::cons(record, pmt::init_c32vector(items.size(), items.data()));
        });
    }

private:
    gr::block_sptr block() const { return gr::block_sptr(d_block); }

    template <class Message>
    void send(const std::string& port, size_t rows, const py::dict& fields, Message message) const {
        const gr::block_sptr self = block();
        const pmt::pmt_t name = pmt::intern(port);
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
            self->message_port_pub(name, message(record, row));
        }
    }

    std::weak_ptr<gr::block> d_block;
};

} // namespace

PYBIND11_MODULE(_scheduler, m) {
    m.def("stop_requested", [] { return boost::this_thread::interruption_requested(); });
    py::class_<Inbox, std::shared_ptr<Inbox>>(m, "Inbox", py::module_local())
        .def("take", &Inbox::take);
    py::class_<ThreadState, std::shared_ptr<ThreadState>>(m, "ThreadState", py::module_local())
        .def("ended", &ThreadState::ended)
        .def("running", &ThreadState::running);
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
        .def("readers", &BlockHandle::readers, py::arg("port") = "")
        .def("watch_thread", &BlockHandle::watch_thread)
        .def("queued", &BlockHandle::queued)
        .def("dispatch_queued", &BlockHandle::dispatch_queued)
        .def("inbox", &BlockHandle::inbox)
        .def("add_tags", &BlockHandle::add_tags)
        .def("longest_packet", &BlockHandle::longest_packet)
        .def("unfetched", &BlockHandle::unfetched)
        .def("wake", &BlockHandle::wake)
        .def("publish", &BlockHandle::publish)
        .def("publish_pdus", &BlockHandle::publish_pdus<gr_complex>)
        .def("publish_pdus", &BlockHandle::publish_pdus<float>);
}
