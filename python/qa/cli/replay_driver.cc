// SPDX-License-Identifier: GPL-3.0-or-later
// A Soapy driver for the tests: driver=replay,file=PATH plays two interleaved cf32 chains.
// At sample 1000 it overflows, and its clock jumps by one second.
#include <SoapySDR/Device.hpp>
#include <SoapySDR/Registry.hpp>

#include <complex>
#include <fstream>

namespace {

class Replay : public SoapySDR::Device {
public:
    explicit Replay(const std::string& path) : d_file(path, std::ios::binary) {
        if (!d_file)
            throw std::runtime_error("cannot open " + path);
    }

    size_t getNumChannels(int) const override { return 2; }
    void setSampleRate(int, size_t, double rate) override { d_rate = rate; }
    double getSampleRate(int, size_t) const override { return d_rate; }
    double getFrequency(int, size_t) const override { return 1e9; }

    SoapySDR::Stream* setupStream(int, const std::string&, const std::vector<size_t>&,
                                  const SoapySDR::Kwargs&) override {
        return reinterpret_cast<SoapySDR::Stream*>(this);
    }

    int readStream(SoapySDR::Stream*, void* const* buffers, size_t room, int& flags,
                   long long& time_ns, long) override {
        if (d_sent == 1000 && !d_jump_ns) {
            d_jump_ns = 1000000000;
            return SOAPY_SDR_OVERFLOW;
        }
        flags = SOAPY_SDR_HAS_TIME;
        time_ns = 5000000000 + d_jump_ns + std::llround(d_sent * 1e9 / d_rate);
        size_t count = 0;
        std::complex<float> pair[2];
        for (; count < std::min<size_t>(room, 250); count++) {
            if (!d_file.read(reinterpret_cast<char*>(pair), sizeof pair))
                break;
            for (int chain : {0, 1})
                static_cast<std::complex<float>*>(buffers[chain])[count] = pair[chain];
        }
        d_sent += count;
        return count ? int(count) : SOAPY_SDR_STREAM_ERROR;
    }

private:
    std::ifstream d_file;
    double d_rate = 1.0;
    long long d_sent = 0;
    long long d_jump_ns = 0;
};

const SoapySDR::Registry registry(
    "replay", [](const SoapySDR::Kwargs& args) { return SoapySDR::KwargsList{args}; },
    [](const SoapySDR::Kwargs& args) -> SoapySDR::Device* { return new Replay(args.at("file")); },
    SOAPY_SDR_ABI_VERSION);

} // namespace
