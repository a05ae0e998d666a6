project('krptt', 'c', 'cython',
  version: '0.2.0',
  license: 'BSD-3-Clause',
  meson_version: '>=1.3',
  default_options: ['buildtype=release', 'c_std=c11'],
)

py = import('python').find_installation(pure: false)
numpy_include = run_command(py, '-c', 'import numpy; print(numpy.get_include())',
                            check: true).stdout().strip()
checked = get_option('boundscheck')

cython_args = [
  '--include-dir', meson.project_source_root() / 'src',
  '-X', 'language_level=3,cdivision=True,wraparound=False',
  '-X', 'boundscheck=@0@,initializedcheck=@0@'.format(checked ? 'True' : 'False'),
]
c_args = [
  '-I' + numpy_include,
  '-DNPY_NO_DEPRECATED_API=NPY_1_7_API_VERSION',
  '-DKRPTT_CHECKED=@0@'.format(checked.to_int()),
]
cc = meson.get_compiler('c')
# Cython emits converters for structs that never reach Python.
c_args += cc.get_supported_arguments('-Wno-unused-function')
libm = cc.find_library('m', required: false)

kernels = 'src/krptt/_kernels'
# The vector kernels are compiled once per instruction set, and chosen at run time.
levels = {'none': []}
# GCC on Windows spills vectors to a stack that is not aligned for them (its bug 54412).
unaligned = host_machine.system() in ['windows', 'cygwin'] and cc.get_id() == 'gcc'
safe = unaligned ? ['-Wa,-muse-unaligned-vector-move'] : []
if (host_machine.cpu_family() == 'x86_64' and cc.get_argument_syntax() == 'gcc'
    and cc.has_multi_arguments(safe + ['-mavx512f']))
  levels += {
    'avx2': safe + ['-DKRPTT_AVX2', '-mavx2', '-mfma'],
    'avx512': safe + ['-DKRPTT_AVX512', '-mavx512f', '-mfma'],
  }
  c_args += '-DKRPTT_HAS_VECTORS'
endif
tables = []
foreach level, flags : levels
  tables += static_library(level, kernels / 'simd/kernels.c',
    c_args: flags + ['-DTABLE=krptt_' + level],
    gnu_symbol_visibility: 'hidden',
  )
endforeach

c_sources = {'threads': [kernels / 'pool.c'], 'vector': [kernels / 'simd/choice.c']}

foreach name : ['blas', 'chain', 'factor', 'householder', 'matrix', 'mix', 'mttkrp', 'multiply',
                'orthogonal', 'products', 'scale', 'slices', 'small', 'subspace', 'threads',
                'truncate', 'vector', 'zipper']
  py.extension_module(name, [kernels / name + '.pyx', c_sources.get(name, [])],
    cython_args: cython_args,
    c_args: c_args,
    include_directories: kernels,
    link_with: name == 'vector' ? tables : [],
    dependencies: [libm, dependency('threads')],
    limited_api: '3.11',
    subdir: 'krptt/_kernels',
    install: true,
  )
endforeach

caches = ['__pycache__']
foreach package : ['_base', '_contraction', '_cross', '_io', '_kernels', '_rounding', '_sampling',
                   '_solve', '_tensors', 'gallery', 'interop', 'mpi']
  caches += package / '__pycache__'
endforeach
install_subdir('src/krptt', install_dir: py.get_install_dir(), install_tag: 'python-runtime',
  exclude_directories: caches,
)
