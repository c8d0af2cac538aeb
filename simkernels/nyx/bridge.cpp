// Tells Python where this rank's gas is, while Nyx is suspended in henson_yield(). The other half is hosted.py.
//
// Nyx gives Henson nothing but a pointer to its Amr object, which only C++ can follow. No field is copied: the answer
// holds addresses, which are good until Nyx proceeds. Compile this file with the flags and headers of that Nyx.

#include <cstdint>
#include <sstream>
#include <string>

#include <Nyx.H>
#include <henson/data.h>

#ifdef AMREX_USE_GPU
#error "NumPy cannot view a GPU's memory. Use coupling = \"plotfile\" with this Nyx."
#endif

namespace {

template <class Vector>
std::string triple(const Vector& v)
{
    std::ostringstream out;
    out.precision(17);
    out << '[' << v[0] << ',' << v[1] << ',' << v[2] << ']';
    return out.str();
}

// One field of one box: the address of its first valid cell, and the strides in bytes that skip the ghost cells.
std::string view(amrex::AmrLevel& level, const std::string& name, int box)
{
    int state = 0, component = 0;
    if (!amrex::AmrLevel::isStateVariable(name, state, component)) {
        amrex::Abort("this Nyx has no " + name + "; the flux power needs hydrodynamics");
    }
    const auto cells = level.get_new_data(state).const_array(box);
    const amrex::Dim3 low = amrex::lbound(level.boxArray()[box]);
    const amrex::Long item = sizeof(amrex::Real);
    const amrex::Long strides[] = {item, item * cells.jstride, item * cells.kstride};
    const auto address = reinterpret_cast<std::uintptr_t>(cells.ptr(low.x, low.y, low.z, component));
    return '"' + name + R"(":{"address":)" + std::to_string(address) + R"(,"strides":)" + triple(strides) + '}';
}

}  // namespace

// The state of the coarsest level as a JSON object, valid until the next call.
extern "C" const char* fewsim_describe()
{
    void* pointer = nullptr;
    henson_load_pointer("amr", &pointer);
    auto& amr = *static_cast<amrex::Amr*>(pointer);
    auto& nyx = static_cast<Nyx&>(amr.getLevel(0));
    const bool plot_step = nyx.writePlotNow() || (amr.plotInt() > 0 && amr.levelSteps(0) % amr.plotInt() == 0);

    std::ostringstream out;
    out.precision(17);
    out << R"({"format":1,"item":)" << sizeof(amrex::Real)
        << R"(,"step":)" << amr.levelSteps(0)
        << R"(,"plot_step":)" << (plot_step ? "true" : "false")
        << R"(,"a":)" << nyx.get_comoving_a(amr.cumTime())
        << R"(,"h":)" << Nyx::comoving_h
        << R"(,"omega_m":)" << Nyx::comoving_OmM
        << R"(,"omega_b":)" << Nyx::comoving_OmB
        << R"(,"cells":)" << triple(nyx.Domain().length())
        << R"(,"low":)" << triple(nyx.Geom().ProbLo())
        << R"(,"high":)" << triple(nyx.Geom().ProbHi())
        << R"(,"boxes":[)";
    const char* separator = "";
    for (const int box : nyx.get_new_data(State_Type).IndexArray()) {
        const amrex::Box valid = nyx.boxArray()[box];
        out << separator << R"({"start":)" << triple(valid.smallEnd() - nyx.Domain().smallEnd())
            << R"(,"shape":)" << triple(valid.length());
        for (const char* name : {"density", "xmom", "ymom", "zmom", "Temp"}) {
            out << ',' << view(nyx, name, box);
        }
        out << '}';
        separator = ",";
    }
    out << "]}";

    static std::string answer;
    answer = out.str();
    return answer.c_str();
}
