// SPDX-License-Identifier: GPL-3.0-or-later
// A batch's way: each frame is fitted, the stream's memory hears them in order, and each is
// described.
#include "estimation/fields.h"
#include "algebra/interrupt_check.h"
#include "algebra/parallel.h"

namespace gr::mmsync {
namespace {

constexpr double noiseless_snr = 1e10;
constexpr double notable_bend = 3.0; // error bars of the CFO
constexpr double rise_deviations = 4.0;
// Fewer are not worth a thread's time: of the paper's model, and of any other.
constexpr Index flat_task_samples = 4096, task_samples = 1024;
constexpr Index work_a_sample = 512; // as `InterruptCheck` counts it

struct Fitted {
    FlatFit flat;
    std::optional<Model> model;     // none if the paper's is all that was asked for, or all is NaN
    Buffer<Index> excluded, delays; // for each chain, its flag; empty while the fit has them all
    int flags = 0;
    Judgement judged;
};

class FrameWorker {
public:
    FrameWorker(const ModelPlan& plan, const Frames& frames)
        : d_plan(plan), d_frames(frames), d_length(plan.length()),
          d_size(frames.before + d_length + frames.after), d_coarse(plan) {}

    Fitted fit(Index k) {
        const Matrix y = samples(k, 0, d_plan.chains, 0, d_length);
        Fitted out;
        out.flat = d_frames.cfo ? flat_at(y, d_frames.cfo[k]) : d_coarse.flat_fit(y, near(k));
        const double energy = sum(out.flat.energy);
        if (d_plan.flat || !std::isfinite(energy))
            return out;
        if (d_plan.fits_terms())
            exclude_clipped(k, y, energy, out);
        fit_the_rest(k, y, out);
        if (d_plan.fits_terms() && d_plan.chains > 1 && exclude_skewed(k, y, out))
            fit_the_rest(k, y, out);
        if (d_frames.before)
            out.model->evidence.rises = power_rises(k, energy, *out.model);
        return out;
    }

    Description describe(Index k, Fitted fitted) {
        if (!fitted.model)
            return describe_flat(d_plan, fitted.flat);
        const Judgement& judged = fitted.judged;
        Model& m = *fitted.model;
        const auto frame = [&] {
            return Frame(d_plan, sound(samples(k, 0, d_plan.chains, 0, d_length), fitted), m);
        };
        if (judged.lateness) {
            Frame late = frame();
            leave_the_grid(late, judged.lateness);
            m = std::move(late.model);
        }
        const bool retrack = judged.phase_noise != m.level || (m.level > 0.0 && !judged.settled);
        if (!d_plan.phase_noise && retrack && !m.evidence.nats.empty()) {
            Frame tracked = frame();
            set_phase_noise(tracked, judged);
            m = std::move(tracked.model);
        }
        if (!d_plan.phase_noise && m.level < judged.phase_noise) { // too short to be tracked
            m.level = judged.phase_noise;
            widen(m, m.level);
        } else if (!d_plan.phase_noise && judged.unproven && !m.chosen.empty()) {
            widen(m, judged.unproven);
        }
        const bool cfo_is_given = d_frames.cfo || !d_plan.refine;
        Description out;
        if (m.is_plain() && fitted.excluded.empty()) {
            out = describe_flat(d_plan, fitted.flat);
        } else {
            Frame whole = frame();
            if (!m.chosen.empty() && !m.coloured && m.level == 0.0)
                weigh_the_ends(whole);
            m.cfo = whole.model.cfo = cfo_is_given ? fitted.flat.cfo : whole.model.cfo;
            out = mmsync::describe(whole);
        }
        if (!fitted.excluded.empty())
            add_excluded_chains(k, fitted, out);
        const bool falls_short =
            d_frames.before && compare_with_idle(idle_pieces(k), m, d_length, out);
        out.frame.flags = d_plan.fits_terms() ? flags_of(fitted, out.frame, falls_short) : 0;
        return out;
    }

private:
    void widen(Model& m, double phase_noise) const {
        m.added_cfo_var = wiener_cfo_var(phase_noise, d_length);
        m.added_phase_var = wiener_phase_var(phase_noise, d_length);
    }

    // Only the cause is named, and not what follows from it.
    int flags_of(const Fitted& fitted, const FrameFields& f, bool falls_short) const {
        const Judgement& judged = fitted.judged;
        if (judged.partial)
            return Flag::partial;
        const int of_chains = fitted.flags | int(f.flags);
        if (d_plan.is_clipped(f.cfo))
            return of_chains & Flag::saturated;
        const int own = fitted.model->flags;
        if (judged.detuned && own != Flag::iq_skew)
            return of_chains | Flag::chain_cfo;
        const bool bends = std::abs(judged.bend) > notable_bend * f.cfo_std;
        const int flags = of_chains | (own ? own : bends ? Flag::unsteady : 0);
        return flags | (falls_short && !(flags & ~Flag::unsteady) ? Flag::distorted : 0);
    }

    bool power_rises(Index k, double energy, const Model& m) const {
        const Index count =
            std::min(d_frames.before - idle_guard, std::max(d_length, 2 * idle_piece));
        const double before =
            sum(energies(samples(k, 0, d_plan.chains, -idle_guard - count, count))) / double(count);
        const double chance = rise_deviations * before *
                              std::sqrt(2.0 * m.spread / double(std::min(count, d_length)));
        return energy / double(d_length) - before >
               std::max(0.5 * m.evidence.signal, std::min(chance, before));
    }

    // From `first`, which counts from the training's first sample, of chain i and on.
    Matrix samples(Index k, Index i, Index rows, Index first, Index count, Index stride = 0) const {
        const Index at = (k * d_plan.chains + i) * d_size + d_frames.before + first;
        return d_frames.single
                   ? Matrix::of(d_frames.single + at, rows, count, stride ? stride : d_size)
                   : Matrix::of(d_frames.precise + at, rows, count, stride ? stride : d_size);
    }

    std::vector<Matrix> idle_pieces(Index k) const {
        const Index count = (d_frames.before - idle_guard) / idle_piece;
        std::vector<Matrix> pieces(d_plan.chains);
        for (Index i = 0; i < d_plan.chains; i++)
            pieces[i] =
                samples(k, i, count, -idle_guard - count * idle_piece, idle_piece, idle_piece);
        return pieces;
    }

    std::optional<double> near(Index k) const {
        return d_frames.near ? std::optional(d_frames.near[k]) : std::nullopt;
    }

    FlatFit flat_at(const Matrix& y, double cfo) const {
        Complexes gain = paired(y, times(d_plan.training, phasors(cfo, 0, d_length)));
        for (cf64& each : gain)
            each /= double(d_length);
        return {cfo, gain, energies(y)};
    }

    static Matrix sound(Matrix y, const Fitted& fitted) {
        for (Index i = 0; i < Index(fitted.excluded.size()); i++)
            if (fitted.excluded[i])
                y.put_rows(i, Matrix(1, y.columns()));
        return y;
    }

    void exclude(Index chain, ChainOffset why, Fitted& out) const {
        out.excluded.resize(d_plan.chains);
        out.delays.resize(d_plan.chains);
        out.flags |= out.excluded[chain] = why.flag;
        out.delays[chain] = why.delay;
    }

    static void keep_some_chain(Fitted& out) {
        if (std::find(out.excluded.begin(), out.excluded.end(), 0) == out.excluded.end())
            out.excluded.clear();
    }

    bool has_noise_before(Index k) const {
        const Index count = (d_frames.before + 7) / 8;
        const Matrix before = samples(k, 0, d_plan.chains, -count, count);
        for (Index i = 0; i < before.rows() && count; i++)
            if (sum_of(count, [&](Index n) { return before(i, n) == 0.0; }) == 0.0)
                return true;
        return false;
    }

    void exclude_clipped(Index k, const Matrix& y, double energy, Fitted& out) const {
        const double signal =
            double(d_length) * sum_of(y.rows(), [&](Index i) { return power(out.flat.gain[i]); });
        for (Index i : clipped_chains(y))
            if (signal < noiseless_snr * (energy - signal) || has_noise_before(k))
                exclude(i, {Flag::saturated, 0}, out);
        keep_some_chain(out);
    }

    void fit_the_rest(Index k, const Matrix& y, Fitted& out) {
        const Matrix rest = sound(y, out);
        const bool searched = out.excluded.empty() && !d_frames.cfo;
        const double cfo = near(k)
                               ? *near(k)
                               : d_coarse.starting_cfo(rest, searched ? std::optional(out.flat.cfo)
                                                                      : std::nullopt);
        out.model = fit_model(d_plan, rest, cfo);
    }

    // Where the fit explains less than half of a chain, that may have the burst somewhere else.
    bool exclude_skewed(Index k, const Matrix& y, Fitted& out) const {
        const Model& m = *out.model;
        const Index reach = d_frames.after;
        std::optional<Frame> frame;
        bool found = false;
        for (Index i = 0; i < y.rows(); i++) {
            if (!(m.signal[i] < m.left_over[i]) || (!out.excluded.empty() && out.excluded[i]))
                continue;
            if (!frame)
                frame.emplace(d_plan, y, m);
            const ChainOffset there =
                chain_offset(d_plan, frame->cleaned.some_rows(i, 1),
                             samples(k, i, 1, -reach, d_length + 2 * reach), m.cfo,
                             m.signal[i] / (m.signal[i] + m.left_over[i]));
            if (there.flag) {
                exclude(i, there, out);
                found = true;
            }
        }
        keep_some_chain(out);
        return found && !out.excluded.empty();
    }

    void add_excluded_chains(Index k, const Fitted& fitted, Description& out) const {
        Model m = *fitted.model;
        m.noise = Noise::per_chain;
        Matrix in_step = Matrix::blank(d_plan.chains, d_length);
        for (Index i = 0; i < d_plan.chains; i++) {
            const Index delay = fitted.delays[i];
            const Matrix own = phasors(-m.cfo, delay, 1) * samples(k, i, 1, delay, d_length);
            in_step.put_rows(i, fitted.excluded[i] == Flag::swapped_iq ? conj(own) : own);
            out.chains[i].excluded = double(fitted.excluded[i]);
        }
        restore_chains(out, mmsync::describe(Frame(d_plan, in_step, m)), fitted.delays);
    }

    const ModelPlan& d_plan;
    const Frames& d_frames;
    const Index d_length, d_size;
    CoarseCfo d_coarse;
};

// Calls work(worker, k) for each frame.
template <class Work>
void for_each_frame(const ModelPlan& plan, const Frames& frames, const Running& how, Work work) {
    const Index samples = plan.chains * plan.length();
    const Index group = (plan.flat ? flat_task_samples : task_samples) / samples + 1;
    in_parallel((frames.count + group - 1) / group, how, [&](const Checkpoint& checkpoint) {
        return [&, worker = FrameWorker(plan, frames),
                interrupt = InterruptCheck(checkpoint)](Index task) mutable {
            for (Index k = task * group; k < std::min((task + 1) * group, frames.count); k++)
                work(worker, k);
            interrupt.worked(work_a_sample * samples * group);
        };
    });
}

} // namespace

void estimate_frames(const ModelPlan& plan, const Frames& frames, StreamMemory& memory,
                     const Running& how, const std::function<void(Index, Index, bool)>& prepare,
                     const std::function<void(Index, const Description&)>& take) {
    if (plan.flat) {
        prepare(1, 1, false);
        for_each_frame(plan, frames, how, [&](FrameWorker& worker, Index k) {
            take(k, worker.describe(k, worker.fit(k)));
        });
        return;
    }
    std::vector<Fitted> fits(frames.count);
    for_each_frame(plan, frames, how,
                   [&](FrameWorker& worker, Index k) { fits[k] = worker.fit(k); });
    Index taps = 1;
    bool cleanup = false;
    for (Fitted& each : fits) {
        if (!each.model)
            continue;
        cleanup |= each.model->has_cleanup();
        each.judged = memory.hear(each.model->evidence, plan.length());
        taps = std::max<Index>(taps, each.judged.lateness ? 3 : each.model->taps);
    }
    prepare(taps, taps > 1 ? plan.basis(taps).filter_taps : 1, cleanup);
    for_each_frame(plan, frames, how, [&](FrameWorker& worker, Index k) {
        take(k, worker.describe(k, std::move(fits[k])));
    });
}

} // namespace gr::mmsync
